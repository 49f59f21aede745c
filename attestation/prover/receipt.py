"""What the prover hands to the gate: that a protocol is proved, by what, and with which inferred invariants.

Reading it needs no Z3.
"""

import contextlib
import dataclasses
import hashlib
import importlib.metadata
import json
import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from attestation.errors import Refused
from attestation.language.source import Location
from attestation.language.spelling import spell
from attestation.language.syntax import Check, Const, Expr, Fold, Member, Named, Op, Protocol, Ref
from attestation.language.types import Array, Bool, Enum, Int, Record, Text


class _Unwritten(Location):
    def __str__(self) -> str:
        return "from the proof"


# Since version 3, a proof is about the plant.
VERSION = 3
INFERRED_AT = _Unwritten("inferred", 0)
_PACKAGE = Path(__file__).parents[1]
_NODES: dict[str, Any] = {
    node.__name__: node for node in (Const, Ref, Op, Member, Fold, Named, Bool, Int, Enum, Text, Array)
} | {"Record": lambda name, fields: Record(name, **dict(fields))}


def with_inferred(protocol: Protocol, conditions: Iterable[Expr]) -> Protocol:
    checks = (Check("invariant", f"the inferred invariant '{spell(c)}'", c, INFERRED_AT) for c in conditions)
    return replace(protocol, inferred=tuple(checks))


def issued(proved: Protocol) -> str:
    return _sealed(proved, [_plain(check.condition) for check in proved.inferred])


def redeemed(protocol: Protocol, receipt: str) -> Protocol | None:
    """The protocol with its inferred invariants, if this prover issued the receipt for it."""
    with contextlib.suppress(ValueError, RecursionError):
        match json.loads(receipt):
            case {"inferred": list(inferred)} if receipt == _sealed(protocol, inferred):
                return with_inferred(protocol, _built(inferred))
    return None


def _sealed(protocol: Protocol, inferred: list[Any]) -> str:
    """The seal shows damage, such as a lost invariant. It is no defence against a forger."""
    facts = {
        "version": VERSION,
        "protocol": protocol.digest,
        "prover": _prover_digest(),
        "inferred": inferred,
    }
    return json.dumps({**facts, "seal": hashlib.sha256(json.dumps(facts).encode()).hexdigest()})


def _prover_digest() -> str:
    """Of all that a proof depends on besides the protocol: Python, Z3 and this package.

    The whole package counts, since a list of the modules that matter would go out of date unseen.
    """
    try:
        solver = importlib.metadata.version("z3-solver")
    except importlib.metadata.PackageNotFoundError:
        raise Refused("nothing can be proved without the package z3-solver; install hbw again") from None
    digest = hashlib.sha256(f"{sys.version}\0{solver}".encode())
    for source in sorted(_PACKAGE.rglob("*.py")):
        digest.update(f"\0{source.relative_to(_PACKAGE)}\0".encode() + source.read_bytes())
    return digest.hexdigest()


def _plain(node: Any) -> Any:
    if dataclasses.is_dataclass(node):
        return {type(node).__name__: [_plain(getattr(node, part.name)) for part in dataclasses.fields(node)]}
    return list(map(_plain, node)) if isinstance(node, tuple) else node


def _built(plain: Any) -> Any:
    if isinstance(plain, dict):
        ((name, parts),) = plain.items()
        return _NODES[name](*_built(parts))
    return tuple(map(_built, plain)) if isinstance(plain, list) else plain
