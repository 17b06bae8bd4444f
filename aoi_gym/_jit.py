"""Numba compilation, cached on disk wherever that is possible."""

import contextlib
import inspect
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])


class _OptionalCache(FunctionCache):
    def save_overload(self, *args: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk only means compiling again next time
            super().save_overload(*args)


def bare(function: Function) -> Function:
    """A kernel that allocates nothing. Without reference counts it compiles and runs faster."""
    return compiled(function, _nrt=False)


def compiled(function: Function, **options: Any) -> Function:
    # Numba's cache watches only the kernel's own file. A helper from another could change
    # unnoticed, so those files' checksums go into the name that the cache goes by.
    helpers = [value.py_func for value in function.__globals__.values() if is_jitted(value)]
    files = sorted({inspect.getfile(helper) for helper in helpers} - {inspect.getfile(function)})
    function.__qualname__ += "".join(f"_{zlib.crc32(Path(f).read_bytes()):x}" for f in files)
    kernel = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    with contextlib.suppress(RuntimeError, OSError):  # no folder for a cache is writable
        kernel._cache = _OptionalCache(function)
    return cast(Function, kernel)


def inlined(function: Function) -> Function:
    """Compile a helper into the kernels that call it."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))
