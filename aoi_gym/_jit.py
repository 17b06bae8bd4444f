"""Numba compilation, cached on disk wherever that is possible."""

import inspect
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    # Numba's cache watches only the kernel's own file. A helper from another could change
    # unnoticed, so those files' checksums go into the name that the cache goes by.
    helpers = [value.py_func for value in function.__globals__.values() if is_jitted(value)]
    files = sorted({inspect.getfile(helper) for helper in helpers} - {inspect.getfile(function)})
    function.__qualname__ += "".join(f"_{zlib.crc32(Path(f).read_bytes()):x}" for f in files)
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the home folder is writable
        return cast(Function, numba.njit(**options)(function))


def inlined(function: Function) -> Function:
    """Compile a helper into the kernels that call it."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))
