"""The guards' shared core, in lock step with a device that is two coils and a level."""

from pathlib import Path

from attestation.guard.core import Guard
from attestation.journal.recorder import Recorder
from attestation.language import Bool, Builder, Parameter
from attestation.loader import load_protocol
from attestation.monitor import Event

LEVEL = load_protocol(Path(__file__).parents[2] / "examples" / "level" / "protocol.py")
OPEN, CLOSE = Event("SetValve", (True,)), Event("SetValve", (False,))
START, STOP = Event("SetPump", (True,)), Event("SetPump", (False,))


class Bench:
    def __init__(self, level=600, valve=False, recorder=None, on_violation="refuse"):
        self.level, self.coils = level, {"SetValve": valve, "SetPump": False}
        self.now, self.sent, self.is_deaf, self.answers = 0, [], False, []
        self.guard = Guard(LEVEL, recorder or Recorder(LEVEL), self, lambda: self.now, on_violation)

    def send(self, commands):
        assert commands
        self.sent += commands
        if not self.is_deaf:
            self.coils |= {command.name: command.args[0] for command in commands}

    def details(self):
        return {}

    def poll(self, times=1, rise=0):
        for _ in range(times):
            self.now += 100
            self.level += rise
            self.guard.read((self.level,), tuple(self.coils.values()))
        return self

    def reset(self, is_wanted=True):
        self.guard.reset(lambda: is_wanted, self.answers.append, "shift")
        self.poll(2)


def lamp():
    """It has no sensor, and goes out by itself."""
    builder, on = Builder("Lamp", latency_ms=50), Parameter("on", Bool())
    lit, burning = builder.variable("lit", Bool(), initial=False), builder.timer("burning", limit_ms=1000)
    switch = builder.command("Switch", on, effect=[lit.becomes(on), burning.restart()])
    builder.allow(switch, True)
    builder.reflex("go out", lit & (burning >= 500), switch(False))
    return builder.build()
