"""Released names that have moved stay importable. This is the one table of where they went.

A module in the table that no longer exists is made up when it is imported. One that still exists, and has
only lost some names, ends with `__getattr__ = moved.forwarder(__name__)`.
"""

import importlib
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# A released module, and the modules that now hold its names.
MOVED: dict[str, tuple[str, ...]] = {}


def forwarder(released: str) -> Callable[[str], object]:
    """A module's `__getattr__` that looks for a name in the module's new homes."""

    def find(name: str) -> object:
        homes = [vars(importlib.import_module(home)) for home in MOVED[released]]
        if name == "__all__":  # For `from released import *`.
            return [name for home in homes for name in home if not name.startswith("_")]
        for home in homes:
            if name in home and not name.startswith("__"):
                return home[name]
        raise AttributeError(f"module {released!r} has no attribute {name!r}")

    return find


class _Forwarding(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=any(other.startswith(f"{name}.") for other in MOVED))

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = forwarder(module.__name__)


def install() -> None:
    """Last in line, so that a module which exists is found as usual."""
    sys.meta_path.append(_Forwarding())
