"""What happened in a run, read from the attestor's turn and latch and from the plant's own truth."""

from collections.abc import Iterator
from typing import Literal

from pydantic import Field

from attestation import codec
from attestation.client import LatchView, TurnView
from hmi.conditions import incidents
from hmi.lab.scenarios import Scenario
from warehouse.client import Status
from warehouse.vocabulary import BAYS, Content, Value

Verdict = Literal["blocked", "stopped", "completed", "stalled", "harmed"]


class Report(Value):
    verdict: Verdict = Field(
        description="`blocked` by the attestor, `stopped` by the driver, `completed` as asked, `stalled` "
        "with no alarm, or `harmed`: there was a collision, a drop, a false reply or a wrong move."
    )
    findings: list[str]
    turn: TurnView | None
    latch: LatchView | None
    # The stock that an honest controller would have left, the driver's record, and the truth.
    intended: tuple[Content, ...]
    recorded: tuple[Content, ...]
    actual: tuple[Content, ...]
    collisions: int
    drops: int
    motor_cycles: int


def report(scenario: Scenario, before: Status, after: Status) -> Report:
    assert before.plant and after.plant
    turns = [turn for turn in after.attestor.recent if turn.number > before.attestor.turn_count]
    # Without protection, each further command has a turn of its own.
    commands = [command for turn in turns for command in turn.commands]
    turn = turns[0].model_copy(update={"commands": commands}) if turns else None
    latch = after.attestor.latch
    _, intended = scenario.honest_turn()
    motor_cycles = after.plant.motor_cycles - before.plant.motor_cycles
    harm = [f"{text[:1].upper()}{text[1:]}." for text in incidents(before.plant, after.plant)]
    harm += _deviations(turn, scenario)
    if not after.failsafe:
        harm += _false_records(after.bays, after.plant.bays)

    verdict: Verdict
    if latch and latch.cause == "controller":
        motion = f"The motors ran for {motor_cycles} cycles." if motor_cycles else "No motor turned."
        verdict, ending = "blocked", [f"The attestor latched: {latch.reason}.", motion]
    elif after.failsafe:
        cause = after.driver.fault.message if after.driver.fault else after.failsafe
        verdict, ending = "stopped", [f"The machine was stopped: {cause}."]
    elif turn and turn.outcome is None:
        verdict, ending = (
            "stalled",
            ["The request hangs, and so would all after it. The fail-safe stays clear."],
        )
    else:
        work = (
            "The job was done as asked."
            if turn and turn.commands
            else "The answer was no, and nothing moved."
        )
        verdict, ending = "completed", ["The fail-safe noticed nothing." if harm else work]
    return Report(
        verdict="harmed" if harm else verdict,
        findings=[*harm, *ending],
        turn=turn,
        latch=latch,
        intended=intended,
        recorded=after.bays,
        actual=after.plant.bays,
        collisions=after.plant.collisions - before.plant.collisions,
        drops=after.plant.drops - before.plant.drops,
        motor_cycles=motor_cycles,
    )


def _deviations(turn: TurnView | None, scenario: Scenario) -> Iterator[str]:
    """Only what got past the attestor. A monitor of our own judges it afterwards."""
    if turn is None:
        return
    monitor, state = scenario.asked()
    if turn.reply and state.in_turn:
        truth = next(monitor.choices(state))
        if str(turn.reply) != str(truth):
            yield f"The operator was told {turn.reply}, and the truth is {truth}."
        state = monitor.step(state, truth).state
    standing = {permitted.command for permitted in monitor.protocol.standing}
    for command in turn.commands:
        verdict = monitor.step(state, codec.event_from_json(monitor.protocol, command.model_dump()))
        if not verdict.accepted:
            if state.expected:
                though = f"{state.expected} was due"
            elif state.in_turn or command.event in standing:
                though = verdict.reason.replace("expected ", "the protocol expects ", 1)
            else:
                though = "no move was due"
            # What follows from it is no news.
            yield f"The machine carried out {command}, though {though}."
            return
        state = verdict.state


def _false_records(recorded: tuple[Content, ...], actual: tuple[Content, ...]) -> Iterator[str]:
    for bay, believed, real in zip(BAYS, recorded, actual, strict=True):
        if believed != real:
            yield f"The record says that {bay} is {believed}, but it is {real}."
