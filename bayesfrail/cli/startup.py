"""Seconds that the command saves by means which a library may not use in someone else's process."""

import atexit
import gc
import sys
from importlib import import_module
from types import ModuleType


def hasten() -> None:
    # Imports leave a million objects, and searching them for cycles takes seconds.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # nutpie imports ArviZ, and so matplotlib, for a conversion that is never asked of it.
    defer("arviz")


def defer(name: str) -> None:
    """Import the module only when something is taken from it.

    importlib's LazyLoader will not do: the statement `import name` itself sets that off.
    """
    stand_in = ModuleType(name)

    def attribute(wanted: str) -> object:
        # `inspect` asks every module for its file.
        if wanted == "__file__":
            raise AttributeError(wanted)
        if sys.modules.get(name) is stand_in:
            del sys.modules[name]
        return getattr(import_module(name), wanted)

    vars(stand_in)["__getattr__"] = attribute
    sys.modules.setdefault(name, stand_in)
