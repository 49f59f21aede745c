"""A guard whose journal has format 2 kept its load there, and not in the record."""

from attestation.journal.store import FILE_NAME, Store
from drivers.record import Record
from guards.txt.crane import Load
from guards.txt.ledger import Ledger, load_in
from guards.txt.model import NOWHERE
from warehouse.site import Site


def move_load_into_record(site: Site) -> None:
    """Call it before the journal is opened for writing, which gives it today's format."""
    path = site.folder("attestor") / FILE_NAME
    if not (path.exists() and path.stat().st_size):
        return
    with Store(path.parent, read_only=True) as store:
        summary, variables = store.summary, store.summary.get("state") or {}
        if store.version != 2 or not set(Load._fields) <= variables.keys():
            return
    load = Load(*(variables[name] for name in Load._fields))
    load = load._replace(occupied=tuple(load.occupied))
    with Record.open(site.folder("driver")) as record:
        known = load_in(record.state)
        if load in (known, Load()):
            return
        # It was killed, and its last entries may be missing; or the driver had a container out as well.
        if summary.get("grouped") or known != Load():
            occupied = tuple(map(min, load.occupied, known.occupied))
            load = load._replace(doubt=True, occupied=occupied)
        ledger = Ledger(record.state)
        ledger.follow(load, is_belt_clear=load.place == NOWHERE)
        record.write(**dict(ledger.state))
