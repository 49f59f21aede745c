"""The parts of the journal's hash chain, and the hashes that join them."""

import hashlib
import re
import time
from typing import Any, NamedTuple, Self

from attestation.errors import BadInput, printable

Document = dict[str, Any]


class Head(NamedTuple):
    first_seq: int
    hash_before_first: str
    last_seq: int
    last_hash: str
    summary: str

    @property
    def seal(self) -> str:
        """Of all but the last entry's number and hash, which the chain itself shows."""
        return chain(self.hash_before_first, self.first_seq, self.summary)


class Row(NamedTuple):
    seq: int
    body: str
    hash: str


class Anchor(NamedTuple):
    """An entry's number and hash. Whoever keeps it can tell whether a later journal has the same past."""

    seq: int
    hash: str

    def __str__(self) -> str:
        return f"{self.seq}:{self.hash}"

    @classmethod
    def parse(cls, text: str) -> Self:
        if found := re.fullmatch("([0-9]{1,18}):([0-9a-f]{64})", text.strip(' \t\r\n"\ufeff').lower()):
            return cls(int(found[1]), found[2])
        raise BadInput(
            f"'{printable(text, 100)}' is not an anchor. An anchor is an entry's number, a colon and "
            "64 hexadecimal digits, as `hbw audit` prints it."
        )


def chain(previous_hash: str, seq: int, body: str) -> str:
    return hashlib.sha256(f"{previous_hash} {seq} {body}".encode()).hexdigest()


def key_seal(turn: str) -> str:
    return hashlib.sha256(turn.encode()).hexdigest()


def new_entry(kind: str, **facts: Any) -> Document:
    return {"time": round(time.time(), 3), "kind": kind, **facts}
