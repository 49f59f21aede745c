"""Random shields with so few states that a test can try every run, and the search that does so."""

import itertools
import random

from attestation.errors import BadInput
from attestation.language import (
    Bool,
    Builder,
    Either,
    If,
    Int,
    Maybe,
    Parameter,
    Pick,
    Rate,
    When,
    maximum,
    minimum,
    old,
)
from attestation.language.flow import flow
from attestation.language.types import values_of
from attestation.monitor import Event, Monitor
from attestation.monitor.evaluation import Compiler


def random_shield(seed):
    dice = random.Random(seed)
    while True:
        try:
            protocol = _random_shield(dice)
            Monitor(protocol).start()
            return protocol
        except BadInput:
            continue


def _random_shield(dice):
    def sometimes(chance=0.5):
        return dice.random() < chance

    p = Builder("Random", latency_ms=1)
    valve, n = p.variable("valve", Bool(), False), p.memory("n", Int(0, 2), 0)
    on, k, pick = Parameter("on", Bool()), Parameter("k", Int(0, 1)), Parameter("pick", Int(0, 2))
    numbers, timed, restart = [n], [], []
    kind = dice.choice(["atomic", "reflex", "timer", "sensor", "rates", "rates"])
    if kind == "timer":
        timer = p.timer("timer", limit_ms=3)
        timed, restart = [timer], [timer.restart()]
    if kind == "sensor":
        level = p.sensor("level", Int(0, 2), 0, max_age_ms=dice.randint(1, 2))
        p.assume("steady", abs(level - old(level)) <= dice.choice([1, p.age, n]))
        p.on_reading(n.becomes(dice.choice([n, level, maximum(n, level), n + level - old(level)])))
        numbers.append(level)
    if kind == "rates":
        level = p.sensor("level", Int(0, 7), 0, max_age_ms=1)
        p.assume_rates(level, rises=Rate(1000, only_if=valve, lag_ms=dice.randint(0, 1)))
        p.invariant("below the rim", level < dice.randint(5, 7))
        p.reflex(
            "close", valve & (level >= dice.randint(1, 2)), p.command("Close", effect=valve.becomes(False))
        )

    def number(*more):
        a, b = (dice.choice([*numbers, *more, *more]) for _ in range(2))
        return dice.choice(
            [a, a, a + 1, a - b, minimum(a + 1, 2), abs(a - 1), (a + b) % 3, 2 // maximum(a, b - 1)]
        )

    def condition(*more):
        def simple():
            tests = [valve, ~valve, number(*more) >= 1, number(*more) <= 1, number(*more).bit(0)]
            return dice.choice(tests + [clock >= dice.randint(1, 3) for clock in timed * 2])

        return dice.choice([simple(), simple() & simple(), simple() | simple(), simple() | simple()])

    Set = p.command(
        "Set", on, requires=sometimes(0.8) or on | condition(), effect=[valve.becomes(on), *restart]
    )
    Count = p.command("Count", pick, effect=n.becomes(number(pick) if sometimes(0.3) else pick))
    may_open = level < dice.randint(1, 4) if kind == "rates" else condition()
    if sometimes(0.8):
        p.allow(Set, (~on | may_open) & (sometimes(0.7) or condition()), always=sometimes())
    if kind in ("reflex", "timer", "sensor") and (kind == "reflex" or sometimes()):
        p.reflex(
            "shut",
            valve & condition(),
            dice.choice([Set(False)] * 3 + [If(condition(), Set(False), Count(0))]),
        )
        if sometimes(0.3):
            p.reflex("count", n == 2, Count(number()))
    if sometimes(0.8):
        p.safe_action(
            dice.choice([Set(False), Set(False), If(condition(), Set(False)), [Count(0), Set(False)]])
        )
    if sometimes(0.7):
        # Of a sensor with no rates only the readings can be judged, and this oracle knows only the monitor.
        promise = p.model_invariant if kind == "sensor" else p.invariant
        promise("random", (n == 0) | condition() | condition())
    if (kind != "rates" and sometimes(0.85)) or sometimes(0.1):
        Yes, Got = p.reply("Yes"), p.reply("Got", pick, requires=sometimes(0.7) or condition(pick, k))
        Go = p.input("Go", k, replies=[Yes, Got])

        def command():
            return dice.choice(
                [
                    lambda: Count(number(k)),
                    lambda: Pick(pick, condition(pick, k), Count(pick)),
                    lambda: Maybe(When(condition(k), Set(k == 1))),
                    lambda: If(condition(k), Count(0), Set(False)),
                    lambda: Either(
                        When(condition(), Set(False)), Pick(pick, condition(pick), [Count(pick), Count(0)])
                    ),
                ]
            )()

        chosen = Either(When(condition(k), Yes), Pick(pick, condition(pick, k), [Got(pick), Count(pick)]))
        p.turn(Go, dice.choice([Yes, chosen]), [command() for _ in range(dice.randint(1, 2))])
        if kind != "rates" and sometimes(0.4):
            p.guarantee(Go, "random", number(k) <= old(number(k)) + 1)
    return p.build()


def everything_that_can_happen(protocol):
    """Each check that some run breaks, and each state. It simply tries every event on the monitor."""
    monitor, broken = Monitor(protocol), set()
    invariants = Compiler(protocol.state, ()).checks(protocol.invariants)
    events = [
        *[Event("Latch")] * protocol.is_shield,
        *[Event("Time", (ms,)) for ms in (1, 2) if protocol.clock],
    ]
    for declared in protocol.declarations:
        domains = (values_of(field.type) for field in declared.parameters)
        events += [Event(declared.name, arguments) for arguments in itertools.product(*domains)]
    seen = {monitor.start()}
    todo = list(seen)
    while todo:
        state = todo.pop()
        for event in events:
            verdict = monitor.replay(state, event)
            if verdict.acts and event.name in protocol.commands:
                commanded = verdict.acts[0].before
                assert not invariants(commanded, commanded, ()), f"a reflex had to make up for {event}"
            if not verdict.accepted and verdict.blame == "protocol":
                broken.add(verdict.broken)
            elif verdict.accepted or verdict.blame == "machine":
                after = verdict.state._replace(now=0)
                if after.turn and not protocol.inputs[after.turn.input].guarantees:
                    after = after._replace(turn=after.turn._replace(old=protocol.initial))
                todo += [after] * (after not in seen)
                seen.add(after)
        if state.turn:
            choice = flow(protocol.inputs[state.turn.input])[state.turn.node].choice
            broken |= {choice.possible} if choice and not any(monitor.choices(state)) else set()
        elif not (state.in_turn or state.latched):
            broken |= {
                s.always for s in protocol.standing if s.always and not any(monitor.choices(state, s.command))
            }
    return broken, seen
