"""Steps the monitor through a turn, and prints each verdict."""

from attestation.monitor import Event, Monitor
from warehouse.protocol import rack

monitor = Monitor(rack(2))
state = monitor.start()
print(
    *(event for event, _ in monitor.plan(state.variables, Event("StoreRequest", ("red",))).agenda), sep=", "
)
for name, *args in ["StoreRequest", "red"], ["NotFull"], ["Store", "blue"], ["Store", "red"]:
    accepted, state, reason = monitor.step(state, Event(name, tuple(args)))
    print(accepted, reason or "-", state.expected, len(state.agenda), *state.variables[0])
