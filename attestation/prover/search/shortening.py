"""Takes out of a run whatever its failure does not need."""

from attestation.language.syntax import TIME, Protocol
from attestation.monitor import Event
from attestation.prover.search.runs import Goal, Runs, Spot

# How many events may be replayed for this, in all. Each takes longer in a large state.
MAX_EVENTS = 40_000
MAX_SCALARS = 1_000_000
_LONG_MS = 60_000


def shortened(protocol: Protocol, wanted: Goal, events: list[Event]) -> list[Event]:
    runs = Runs(protocol, [wanted])
    budget = min(MAX_EVENTS, MAX_SCALARS // max(len(runs.space.cells), 1))

    def failing(attempt: list[Event]) -> list[Event] | None:
        """The events that count, if they still fail."""
        nonlocal budget
        budget -= len(attempt) + 1
        spot: Spot = runs.begin()
        for event in attempt:
            if not runs.open:
                break
            spot = runs.follow(spot, event) or spot
        return runs.broken.get(wanted)

    size = len(events) // 2
    while size and budget > 0:
        start, before = 0, len(events)
        while start < len(events) and budget > 0:
            shorter = failing(events[:start] + events[start + size :])
            if shorter is not None and len(shorter) < len(events):
                events = shorter
            else:
                start += size if size > 4 else 1
        size = size // 2 if size > 4 else size - (len(events) == before)

    # The solver's waits can be years long, and the last need not go on after the failure.
    waits = [at for at, event in enumerate(events) if protocol.clock and event.name == TIME]
    for at in waits:
        too_short = 0
        while at < len(events) and (at == waits[-1] or events[at].args[0] > _LONG_MS) and budget > 0:
            if (middle := (too_short + events[at].args[0]) // 2) == too_short:
                break
            sooner = failing([*events[:at], Event(TIME, (middle,)), *events[at + 1 :]])
            if sooner and len(sooner) == len(events):
                events = sooner
            else:
                too_short = middle
    return events
