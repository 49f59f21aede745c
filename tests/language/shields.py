"""Shields that several tests share, and random runs of any shield."""

import itertools
from pathlib import Path

from attestation.language import (
    Array,
    Bool,
    Builder,
    Either,
    Enum,
    If,
    Int,
    Maybe,
    Parameter,
    Pick,
    Record,
    Text,
    When,
    minimum,
    old,
)
from attestation.loader import load_protocol
from attestation.monitor import Event
from tests.language.protocols import random_event, random_value

EXAMPLES = Path(__file__).parents[2] / "examples"
LEVEL = load_protocol(EXAMPLES / "level/protocol.py")
TORQUE = load_protocol(EXAMPLES / "torque/protocol.py")


def _shelf():
    """Every kind of choice, and no clock."""
    p = Builder("Shelf")
    full = p.variable("full", Array(Bool(), 3), initial=False)
    polishes = p.memory("polishes", Int(0, 2), initial=0)
    slot, label = Parameter("slot", Int(0, 2)), Parameter("label", Text(8))
    box = Parameter("box", Record("Box", tint=Enum("Tint", ["dark", "light"]), marks=Array(Bool(), 2)))
    Put = p.command("Put", slot, requires=~full[slot], effect=full[slot].becomes(True))
    Take = p.command("Take", slot, requires=full[slot], effect=full[slot].becomes(False))
    Wrap = p.command("Wrap", box, label)
    Polish = p.command("Polish", slot, effect=polishes.becomes(polishes + 1))
    Room, Busy = p.reply("Room", slot, label, effect=polishes.becomes(0)), p.reply("Busy")
    Free = p.reply("Free", Parameter("slots", Int(0, 3)))
    Place = p.input("Place", label, replies=[Room, Busy])
    Count = p.input("Count", replies=[Free])
    p.turn(
        Place,
        Either(
            Pick(slot, {"the slot must be free": ~full[slot]}, [Room(slot, label), Put(slot)]),
            When(full.all(True), [Busy, Pick(slot, True, Take(slot))]),
        ),
        If(full[0], Maybe(Wrap({"tint": "dark", "marks": [full[1], full[2]]}, label))),
    )
    p.guarantee(Place, "one change", abs(full.count(True) - old(full.count(True))) == 1)
    p.turn(Count, Free(full.count(False)))
    p.allow(Polish, {"two are enough": polishes < 2, "the slot must be full": full[slot]})
    return p.build()


def _winch():
    """A turn that time, readings and reflexes interrupt."""
    p = Builder("Winch")
    motor = p.variable("motor", Bool(), initial=False)
    counter = p.sensor("counter", Int(0, 255), initial=0, max_age_ms=50)
    at_end = p.sensor("at_end", Bool(), initial=False, max_age_ms=30)
    wound = p.memory("wound", Int(0, 1000), initial=0)
    quiet = p.timer("quiet", limit_ms=100)
    on = Parameter("on", Bool())
    pulses = (counter - old(counter)) % 256
    p.assume("at most a pulse a millisecond", pulses <= p.age)
    p.on_reading(wound.becomes(minimum(wound + pulses, 1000)))
    Run = p.command("Run", on, effect=[motor.becomes(on), quiet.restart()])
    Ok = p.reply("Ok")
    p.turn(p.input("Nudge", replies=[Ok]), Ok, Run(~at_end), Maybe(Run(False)))
    p.allow(Run, on.implies(~at_end))
    p.reflex("stop at the end", motor & at_end, Run(False))
    p.reflex("stop in silence", motor & (quiet >= 20), Run(False))
    p.model_invariant("never pushes", ~(motor & at_end))
    p.safe_action(If(motor, Run(False)))
    return p.build()


SHELF, WINCH = _shelf(), _winch()


def door(*, in_turn, interlocked=False):
    """Unless it is `interlocked`, only a reflex stands between the controller and a broken invariant."""
    p = Builder("Door")
    motor, locked = p.variable("motor", Bool(), initial=False), p.variable("locked", Bool(), initial=False)
    on = Parameter("on", Bool())
    p.invariant("never spins unlocked", motor.implies(locked))
    Run = p.command("Run", on, effect=motor.becomes(on))
    p.allow(p.command("Lock", on, effect=locked.becomes(on)), on | ~motor)
    may_run = on.implies(locked) if interlocked else True
    if in_turn:
        Ok = p.reply("Ok")
        p.turn(p.input("Go", replies=[Ok]), Ok, Pick(on, may_run, Run(on)))
    else:
        p.allow(Run, may_run)
    p.reflex("stop when unlocked", motor & ~locked, Run(False))
    return p.build()


def plausible_event(monitor, state, dice):
    """Any event of a trace; mostly one that passes, so that a run gets somewhere."""
    protocol, kind = monitor.protocol, dice.random()
    if kind < 0.01:
        return Event("Latch")
    if kind < 0.3 and protocol.clock:
        longest = (protocol.clock.max_age_ms or 300) // 2 + 1
        return Event("Time", (max(state.now + dice.choice([-1, *[dice.randint(0, longest)] * 50]), 0),))
    if kind < 0.55 and protocol.reading:
        last = dict(zip(dict(protocol.state), state.variables, strict=True))
        return Event("Reading", tuple(_near(last[name], type_, dice) for name, type_ in protocol.sensors))
    permitted = list(itertools.islice(monitor.choices(state), 8))
    if dice.random() < 0.2 or not (permitted or protocol.inputs):
        return random_event([one for one in protocol.declarations if one is not protocol.reading], dice)
    inputs = [random_event([request], dice) for request in protocol.inputs.values()]
    return dice.choice(permitted if state.in_turn and permitted else permitted + inputs)


def _near(value, kind, dice):
    if not isinstance(kind, Int) or dice.random() < 0.02:
        return random_value(kind, dice)
    return min(max(value + dice.choice([0, 0, 0, 1, 2, -1]), kind.low), kind.high)
