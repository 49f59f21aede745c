"""Violations, latches and resets outlive a prune, so that no flood of allowed commands can push them out.

They move to a table with a hash chain of its own, and each prune's entry holds the end of that chain. Only an
operator's reset allows another latch, and a budget paces the violations, so the table grows slowly.
"""

import json
import sqlite3
from collections.abc import Iterator

from attestation.journal.chain import Row, chain
from attestation.journal.schema import GENESIS

KINDS = ("withheld", "latch", "reset")


def keep_before(db: sqlite3.Connection, first_seq: int) -> str:
    """Returns the new end of the table's chain."""
    (seal,) = db.execute("SELECT seal FROM kept ORDER BY seq DESC LIMIT 1").fetchone() or (GENESIS,)
    query = f"SELECT * FROM entries WHERE seq < ? AND ({' OR '.join(map(is_of_kind, KINDS))}) ORDER BY seq"
    for row in map(Row._make, db.execute(query, (first_seq,)).fetchall()):
        if json.loads(row.body)["kind"] in KINDS:
            seal = sealed(seal, row)
            db.execute("INSERT INTO kept VALUES (?, ?, ?, ?)", (*row, seal))
    return str(seal)


def rows(db: sqlite3.Connection) -> Iterator[tuple[Row, str]]:
    """Each with the end of the chain as of that row."""
    return ((Row(*row), seal) for *row, seal in db.execute("SELECT * FROM kept ORDER BY seq"))


def sealed(seal: str, row: Row) -> str:
    return chain(seal, row.seq, f"{row.hash} {row.body}")


def is_of_kind(kind: str) -> str:
    """As SQL. No text within an entry can match, since its quotes are escaped."""
    return f"""instr(body, '"kind": "{kind}"')"""
