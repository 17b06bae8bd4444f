"""Reading what a process of our own has sent with cloudpickle. It is never used on a file."""

import io
import pickle
from typing import Any

# cloudpickle calls these to rebuild a class of a script or a notebook.
_CLASS_BUILDERS = ("_make_skeleton_class", "_make_skeleton_enum")


def from_our_process(sent: bytes) -> Any:
    """`pickle.loads`, but a class that comes back is a copy, and the user's own is left alone.

    cloudpickle would overwrite the methods of the user's class with those that come back. Their
    global variables are frozen, so a source would silently ignore every later edit of them.
    """
    return _Copying(io.BytesIO(sent)).load()


class _Copying(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if not (module.startswith("cloudpickle") and name in _CLASS_BUILDERS):
            return found

        def build_anew(*arguments: object) -> object:
            *definition, _identity, extra = arguments
            return found(*definition, None, extra)

        return build_anew
