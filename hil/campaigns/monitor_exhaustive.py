"""Compares the monitor that really runs with a plain reference, on all 4^9 racks and all 6 inputs."""

import argparse
import itertools
import sys
from collections.abc import Iterable, Iterator

from attestation.loader import load_protocol
from attestation.monitor import Event, Monitor
from warehouse import PROTOCOL_FILE

Rack = tuple[str, ...]

COLORS = ("red", "white", "blue")
INPUTS = [Event(name, (color,)) for name in ("StoreRequest", "RetrieveRequest") for color in COLORS]
EVENTS = [
    *INPUTS,
    *map(Event, ("NotFull", "IsFull", "HasColor", "DoesNotHaveColor")),
    *(Event(name, (color,)) for name in ("Store", "Retrieve") for color in COLORS),
]


def all_racks() -> Iterator[Rack]:
    return itertools.product(("empty", *COLORS), repeat=9)


def reference(rack: Rack, request: Event) -> list[tuple[Event, Rack]]:
    """A turn's events, each with the rack after it. It shares nothing with the protocol or the language."""
    (color,), bays = request.args, list(rack)
    if request.name == "StoreRequest":
        if "empty" not in bays:
            return [(request, rack), (Event("IsFull"), rack)]
        bays[bays.index("empty")] = color
        return [(request, rack), (Event("NotFull"), rack), (Event("Store", (color,)), tuple(bays))]
    if color not in bays:
        return [(request, rack), (Event("DoesNotHaveColor"), rack)]
    bays[bays.index(color)] = "empty"
    return [(request, rack), (Event("HasColor"), rack), (Event("Retrieve", (color,)), tuple(bays))]


def differences(monitor: Monitor, racks: Iterable[Rack], intruders: int = 1) -> Iterator[str]:
    """At each point of each turn, it also tries the next `intruders` of the 16 events."""
    others = itertools.cycle(EVENTS)
    for rack in racks:
        start = monitor.start((rack,))
        for request in INPUTS:
            state = start
            for event, after in reference(rack, request):
                allowed = INPUTS if event is request else [event]
                for other in itertools.islice(others, intruders):
                    if other not in allowed and monitor.step(state, other).accepted:
                        yield f"{rack}: in the turn of {request}, {other} passes in place of {event}"
                verdict = monitor.step(state, event)
                state = verdict.state
                if not verdict.accepted or state.variables != (after,):
                    yield f"{rack}: in the turn of {request}, {event} gives {verdict}"
            if state.expected is not None:
                yield f"{rack}: the turn of {request} goes on with {state.expected}"


def main() -> int:
    argparse.ArgumentParser(description=__doc__).parse_args()
    racks = list(all_racks())
    found = list(itertools.islice(differences(Monitor(load_protocol(PROTOCOL_FILE)), racks), 20))
    print("\n".join(found) or f"no difference on {len(racks):,} racks and {len(INPUTS)} inputs")
    return int(bool(found))


if __name__ == "__main__":
    sys.exit(main())
