"""Released names that have moved stay importable. This is the one table of where they went.

A module in the table that no longer exists is made up when it is imported. One that still exists, and has
only lost some names, ends with `__getattr__ = moved.forwarder(__name__)`.
"""

import importlib
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

# A released module, and the modules that now hold its names.
MOVED: dict[str, tuple[str, ...]] = {
    "attestation.evaluation": ("attestation.monitor.evaluation",),
    "attestation.language.core": ("attestation.language.syntax",),
    "attestation.monitor": ("attestation.monitor.monitor",),
    "attestation.prover.counterexample": ("attestation.prover.search.counterexample",),
    "attestation.prover.execution": ("attestation.prover.induction.execution",),
    "attestation.prover.exploration": ("attestation.prover.search.exploration",),
    "attestation.prover.guesses": ("attestation.prover.search.guesses",),
    "attestation.prover.habits": ("attestation.prover.search.habits",),
    "attestation.prover.horn": ("attestation.prover.search.horn",),
    "attestation.prover.inference": ("attestation.prover.search.inference",),
    "attestation.prover.learning": ("attestation.prover.search.learning",),
    "attestation.prover.obligations": ("attestation.prover.induction.obligations",),
    "attestation.prover.patterns": ("attestation.prover.search.patterns",),
    "attestation.prover.report": ("attestation.prover.explain.report",),
    "attestation.prover.runs": ("attestation.prover.search.runs",),
    "attestation.prover.search": ("attestation.prover.explain.shortest",),
    "attestation.prover.shortening": ("attestation.prover.search.shortening",),
    "attestation.prover.smt": ("attestation.prover.induction.smt",),
    "attestation.prover.solver": ("attestation.prover.induction.solver",),
    "attestation.prover.space": ("attestation.prover.induction.space",),
    "attestation.prover.steps": ("attestation.prover.induction.steps",),
    "attestation.prover.support": ("attestation.prover.search.support",),
    "attestation.prover.unrolling": ("attestation.prover.search.unrolling",),
    "attestation.prover.vacuity": ("attestation.prover.explain.vacuity",),
    "attestation.prover.witnesses": ("attestation.prover.induction.witnesses",),
    "attestation.proxy.shield": ("attestation.kernel.enforcer",),
    "attestation.proxy.shield_core": ("attestation.proxy.driver",),
    "attestation.proxy.turns": ("attestation.kernel.turns",),
    "attestation.reactions": ("attestation.monitor.reactions",),
    "attestation.records": ("attestation.journal.records",),
    "attestation.release": ("attestation.language.release",),
    "attestation.routines": ("attestation.monitor.routines",),
    "attestation.verdicts": ("attestation.monitor.verdicts",),
    "attestation.wire": ("attestation.proxy.wire",),
}


def forwarder(released: str) -> Callable[[str], object]:
    """A module's `__getattr__` that looks for a name in the module's new homes."""

    def find(name: str) -> object:
        # `from package import module` asks for the name before it imports the module.
        is_module = PathFinder.find_spec(name, vars(sys.modules[released]).get("__path__", [])) is not None
        homes = [] if is_module else [vars(importlib.import_module(home)) for home in MOVED[released]]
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
