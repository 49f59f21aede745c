"""The lock file beside a protocol, which holds the wire numbers that others already rely on."""

import json
from pathlib import Path

from attestation.errors import BadInput, printable
from attestation.language import layout
from attestation.language.syntax import Protocol
from attestation.textfile import read_text

VERSION = 1
MAX_BYTES = 2**20


def lock_of(protocol_file: Path) -> Path:
    return protocol_file.parent / f"{protocol_file.stem}.lock"


def lock_text(protocol: Protocol) -> str:
    return json.dumps({"version": VERSION, "numbers": layout.numbering(protocol)}, indent=2) + "\n"


def is_released(protocol: Protocol, protocol_file: Path) -> bool:
    lock = lock_of(protocol_file)
    return lock.exists() and _read(lock) == layout.numbering(protocol)


def require_compatible(protocol: Protocol, protocol_file: Path) -> None:
    """Whatever was released must keep its number and its type. Anything new must come after it."""
    lock = lock_of(protocol_file)
    if not lock.exists():
        return
    current = layout.numbering(protocol)
    for scope, released in _read(lock).items():
        members = current.get(scope, [])
        for number, member in enumerate(released):
            if members[number : number + 1] != [member]:
                now = f"'{members[number]}'" if number < len(members) else "gone"
                raise BadInput(
                    f"{protocol_file}: @{number} of {printable(scope)} was released as '{printable(member)}' "
                    f"and is now {now}\n"
                    f"Declare what is new after what was released, or delete {lock} and rebuild every peer."
                )


def _read(lock: Path) -> dict[str, list[str]]:
    try:
        document = json.loads(read_text(lock, MAX_BYTES))
    except (ValueError, RecursionError):
        document = None
    match document:
        case {"version": version} if version != VERSION:
            raise BadInput(
                f"{lock} has version {printable(repr(version), 20)}; this hbw reads version {VERSION}"
            )
        case {"version": _, "numbers": dict(numbers)} if all(map(_is_names, numbers.values())):
            return numbers
    raise BadInput(f"{lock} is damaged; restore it from version control")


def _is_names(members: object) -> bool:
    return isinstance(members, list) and all(isinstance(member, str) for member in members)
