"""The journal's tables. Since format 2 the chain seals them all, and format 3 adds `kept`."""

import hashlib
import json
import sqlite3

FORMAT_VERSION = 3
GENESIS = "0" * 64

_REQUESTS = [
    "CREATE TABLE requests (key TEXT PRIMARY KEY, seq INTEGER NOT NULL, turn TEXT NOT NULL) WITHOUT ROWID",
    "CREATE INDEX requests_by_age ON requests (seq)",
]
_KEPT = (
    "CREATE TABLE kept (seq INTEGER PRIMARY KEY, body TEXT NOT NULL, hash TEXT NOT NULL, seal TEXT NOT NULL)"
)
CREATE = [
    _KEPT,
    "CREATE TABLE entries (seq INTEGER PRIMARY KEY, body TEXT NOT NULL, hash TEXT NOT NULL)",
    *_REQUESTS,
    """CREATE TABLE head (
        first_seq INTEGER NOT NULL, hash_before_first TEXT NOT NULL,
        last_seq INTEGER NOT NULL, last_hash TEXT NOT NULL, summary TEXT NOT NULL
    )""",
    f"INSERT INTO head VALUES (1, '{GENESIS}', 0, '{GENESIS}', '{{}}')",
]
# No entry of format 1 seals a key. So those keys are set aside, never to change, under one seal for all.
OLD_REQUESTS = "requests_of_format_1"
MIGRATE = ["DROP INDEX requests_by_age", f"ALTER TABLE requests RENAME TO {OLD_REQUESTS}", *_REQUESTS]
# From each format to today's. A new file has format 0.
UPGRADES = {0: CREATE, 1: [*MIGRATE, _KEPT], 2: [_KEPT]}
OBJECTS = {"entries", "requests", "requests_by_age", "head"}


def seal_of_old_requests(db: sqlite3.Connection) -> str:
    digest = hashlib.sha256()
    for row in db.execute(f"SELECT key, seq, turn FROM {OLD_REQUESTS} ORDER BY key"):
        digest.update(json.dumps(row).encode())
    return digest.hexdigest()
