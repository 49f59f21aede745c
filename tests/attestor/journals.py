"""Journals of the warehouse, written as the referee would, and a forger's tools."""

import contextlib
import sqlite3

from attestation.journal.audit import audit
from attestation.journal.recorder import Journal
from attestation.journal.store import FILE_NAME, Anchor, Store, chain
from attestation.monitor import Event, Monitor
from warehouse.protocol import protocol

MONITOR = Monitor(protocol)
EMPTY = protocol.initial


@contextlib.contextmanager
def opened(folder, of=protocol, flush="each", **options):
    with Store(folder, **options) as store, Journal(of, store, flush=flush) as journal:
        variables, latch = journal.resume()
        if variables is None and latch is None:
            variables = of.initial
            journal.adopted(variables, "first start")
        yield journal, variables, latch


def run_turn(journal, variables, name, color, key="", *, finish=True):
    request = Event(name, (color,))
    turn = journal.began(request, key, "test")
    (reply, _), *commands = MONITOR.plan(variables, request).agenda
    if commands or key:
        journal.asked(turn, commands[0][0] if commands else None)
    turn.reply = reply
    journal.replied(turn)
    for command, variables in commands:
        journal.authorised(turn, command, variables)
        turn.commands.append(command)
    if finish:
        turn.outcome = "done"
        journal.ended(turn, variables)
    return variables


def audited(folder, anchor=None):
    with Store(folder, read_only=True) as store:
        return audit(store, protocol, expect=anchor and Anchor.parse(anchor))


def connected(folder):
    return contextlib.closing(sqlite3.connect(folder / FILE_NAME, isolation_level=None))


def edit(folder, *statements):
    with connected(folder) as db:
        for statement in statements:
            db.execute(statement)


def rehash(folder):
    """What a forger who knows the format would do."""
    with connected(folder) as db:
        (last,) = db.execute("SELECT hash_before_first FROM head").fetchone()
        for seq, body in db.execute("SELECT seq, body FROM entries ORDER BY seq").fetchall():
            last = chain(last, seq, body)
            db.execute("UPDATE entries SET hash = ? WHERE seq = ?", (last, seq))
        db.execute("UPDATE head SET last_hash = ?", (last,))
