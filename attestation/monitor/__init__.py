"""The monitor judges each event against a protocol. Read `monitor` first, and then `reactions`."""

from attestation import moved
from attestation.monitor.monitor import Monitor
from attestation.monitor.verdicts import Act, Agenda, Event, Plan, State, Verdict, show

__all__ = ["Act", "Agenda", "Event", "Monitor", "Plan", "State", "Verdict", "show"]
__getattr__ = moved.forwarder(__name__)
