"""A copy of each protocol that ran, so that an audit needs no protocol file, and runs none.

The copy is the text whose SHA-256 is the protocol's digest. The journal names that digest, so the chain
vouches for the copy. Whoever forged a journal could also plant a copy, so it is read as data.
"""

import ast
import dataclasses
import hashlib
import re
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from attestation.disk import write_whole
from attestation.language import syntax, types
from attestation.language.source import Location

FOLDER_NAME = "protocols"
MAX_BYTES = 16 * 2**20
_CLASSES = {
    name: kind
    for module in (syntax, types)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and kind.__module__ == module.__name__
}
# What a shield adds stands in a tuple after the rest, which is how a plain protocol has kept its digest.
_SHIELDING = [field.name for field in dataclasses.fields(syntax.Protocol) if field.compare and not field.repr]
_NOWHERE = Location("the journal's copy of the protocol", 1)


def keep(folder: Path, protocol: syntax.Protocol) -> None:
    if _text(folder, protocol.digest) is None:
        (folder / FOLDER_NAME).mkdir(exist_ok=True)
        write_whole(folder / FOLDER_NAME / f"{protocol.digest}.txt", protocol.canonical_text, durable=True)


def archived(folder: Path, digest: str) -> syntax.Protocol | None:
    """None if there is no sound copy."""
    text = _text(folder, digest)
    try:
        protocol = text and _build(ast.parse(text, mode="eval").body)
    except (SyntaxError, ValueError, TypeError, LookupError, RecursionError, MemoryError):
        return None
    return protocol if isinstance(protocol, syntax.Protocol) and protocol.digest == digest else None


def _text(folder: Path, digest: str) -> str | None:
    path = folder / FOLDER_NAME / f"{digest}.txt"
    if not re.fullmatch("[0-9a-f]{64}", digest) or not path.is_file():
        return None
    with path.open("rb") as file:
        data = file.read(MAX_BYTES)
    return data.decode(errors="replace") if hashlib.sha256(data).hexdigest() == digest else None


def _build(node: ast.expr) -> Any:
    match node:
        case ast.Tuple():
            return tuple(map(_build, node.elts))
        case ast.Call(ast.Call() as plain, shielding):
            return dataclasses.replace(
                _build(plain), **dict(zip(_SHIELDING, map(_build, shielding), strict=True))
            )
        case ast.Call(ast.Name(name), [], keywords):
            return _instance(
                _CLASSES[name], {str(keyword.arg): _build(keyword.value) for keyword in keywords}
            )
    value = ast.literal_eval(node)
    if not isinstance(value, int | str | None):
        raise TypeError("not a value of the language")
    return value


def _instance(kind: Any, values: dict[str, Any]) -> Any:
    if not dataclasses.is_dataclass(kind):
        return kind(**values)
    # The monitor compiles expressions, and spells their operators, scopes and elements' names in Python.
    if kind is syntax.Ref and values["scope"] == "element" and not str.isidentifier(values["name"]):
        raise ValueError("not a name")
    if kind is syntax.Fold and getattr(values["element"], "scope", None) != "element":
        raise ValueError("not an element")
    if kind is syntax.Drift:
        values.setdefault("countdowns", (values["falling"], values["rising"]))
    # Past the constructor, since some take other arguments than they show.
    instance: Any = object.__new__(kind)
    for field in dataclasses.fields(kind):
        default = _NOWHERE if field.name == "location" else field.default
        value = values[field.name] if default is dataclasses.MISSING else values.get(field.name, default)
        if get_origin(field.type) is Literal and value not in get_args(field.type):
            raise ValueError(f"not a {field.name}")
        object.__setattr__(instance, field.name, value)
    return instance
