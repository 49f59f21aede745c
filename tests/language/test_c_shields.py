"""The C monitor of a shield against the Python one, under the sanitizers."""

import random

import pytest

from attestation.errors import BadInput
from attestation.generators import c
from attestation.generators.c_types import member
from attestation.language.syntax import Const, Op, Ref
from attestation.language.types import Bool, Text
from attestation.monitor import Event, Monitor
from attestation.prover.induction.space import arithmetic, number
from attestation.prover.proof import prove
from attestation.prover.receipt import with_inferred
from hbw.cli import main
from tests.language.c_harness import numbers, reads, require_answers, shows
from tests.language.protocols import SAFE_TURN, SHIELDS, random_value, small_file
from tests.language.shield_oracle import random_shield
from tests.language.shields import LEVEL, SHELF, TORQUE, WINCH, door, plausible_event

START, ADOPT, TIME, LATCH = -1, -3, -4, -5
BLAMES = ["controller", "machine", "protocol", "attestor", "nobody"]

# It answers with the commands that were sent, the blame or -1, the latch, the deadline and the state.
MAIN = """
static void show(void *context, const P_event *event) {
    (void)context;
    printf("%d", (int)event->kind);
    switch ((int)event->kind) { SENT }
    printf(" ");
}
int main(void) {
    static P_monitor m = {.send = show};
    for (long long kind; (kind = number()) != -2; puts("")) {
        P_state state; P_event event; bool ok;
        memset(&state, 0, sizeof state); memset(&event, 0, sizeof event);
        event.kind = (P_event_kind)kind;
        switch (kind) { READS }
        if (kind == -1) ok = P_start(&m, &state, 0);
        else if (kind == -3) ok = P_adopt(&m, &state, 0, number());
        else if (kind == -4) ok = P_advance(&m, number());
        else if (kind == -5) ok = P_latch(&m);
        else ok = kind == READING ? P_read(&m, &event) : P_step(&m, &event);
        printf("%d %d %lld", ok ? -1 : kind == -3 ? 9 : (int)m.broken->blame, m.latched,
               (long long)P_deadline(&m));
        SHOWS
    }
    return 0;
}
"""


def main_for(protocol):
    events = list(enumerate(protocol.declarations))
    cases = [f"case -1: case -3: {reads(protocol.state, 'state.')} break;"]
    cases += [
        f"case {n}: {reads(one.parameters, f'event.as.{member(one.name)}.')} break;" for n, one in events
    ]
    sent = [
        f"case {n}: {shows(one.parameters, f'event->as.{member(one.name)}.')} break;" for n, one in events
    ]
    reading = protocol.declarations.index(protocol.reading) if protocol.reading else -9
    source = MAIN.replace("READING", str(reading)).replace("READS", "\n".join(cases))
    return source.replace("SENT", "\n".join(sent)).replace("SHOWS", shows(protocol.state, "m.state."))


class Mirror:
    """Runs the Python monitor, and notes each line for the C one with what that must print."""

    def __init__(self, protocol):
        self.protocol, self.monitor = protocol, Monitor(protocol)
        self.kinds = {name: kind for kind, name in enumerate(protocol.events)}
        self.state, self.lines, self.blames = self.monitor.start(), [], set()
        self._note([START, *numbers(protocol, protocol.state, protocol.initial)], [], -1)

    def send(self, event):
        verdict = self.monitor.replay(self.state, event)
        self.state = verdict.state
        self.blames.add(None if verdict.accepted else verdict.blame)
        own = {"Time": TIME, "Latch": LATCH}
        sent = [event] * (verdict.accepted and event.name in self.protocol.commands)
        self._note(
            [own[event.name], *event.args] if event.name in own else self._numbers(event),
            sent + [act.event for act in verdict.acts],
            -1 if verdict.accepted else BLAMES.index(verdict.blame),
        )
        return verdict

    def adopt(self, dice):
        protocol, still_ms = self.protocol, dice.choice([0, 1, 10**6])
        given = {name: random_value(kind, dice) for name, kind in protocol.state}
        record, reading = (
            tuple(given[name] for name, _ in part) for part in (protocol.recorded, protocol.sensors)
        )
        question = [ADOPT, *numbers(protocol, protocol.state, given.values()), still_ms]
        try:
            verdict = self.monitor.adopt(record, reading, 0, still_ms)
        except BadInput:
            self._note(question, [], 9)
        else:
            self.state = verdict.state
            self._note(question, [act.event for act in verdict.acts], -1)

    def _numbers(self, event):
        fields = self.protocol.events[event.name].parameters
        return [self.kinds[event.name], *numbers(self.protocol, fields, event.args)]

    def _note(self, question, sent, blame):
        deadline = self.monitor.deadline(self.state)
        answer = [number for event in sent for number in self._numbers(event)]
        answer += [blame, int(self.state.latched), -1 if deadline is None else deadline]
        answer += numbers(self.protocol, self.protocol.state, self.state.variables)
        self.lines.append((" ".join(map(str, question)), " ".join(map(str, answer))))


def random_run(protocol, steps):
    mirror, dice = Mirror(protocol), random.Random(1)
    for _ in range(steps):
        if dice.random() < (0.3 if mirror.state.latched else 0.01):
            mirror.adopt(dice)
        else:
            mirror.send(plausible_event(mirror.monitor, mirror.state, dice))
    return mirror


@pytest.mark.parametrize("protocol", [LEVEL, SHELF, WINCH], ids=lambda protocol: protocol.name)
def test_it_agrees_with_the_python_monitor(tmp_path, protocol):
    mirror = random_run(protocol, 3000)
    require_answers(tmp_path, protocol, main_for(protocol), mirror.lines)
    assert mirror.blames >= {None, "controller", "nobody", *["machine", "attestor"] * bool(protocol.clock)}


@pytest.mark.parametrize("in_turn", [False, True])
def test_it_refuses_a_command_that_only_a_reflex_would_make_up_for(tmp_path, in_turn):
    protocol = door(in_turn=in_turn)
    mirror = Mirror(protocol)
    for event in [Event("Go"), Event("Ok")] * in_turn + [Event("Run", (True,))]:
        mirror.send(event)
    require_answers(tmp_path, protocol, main_for(protocol), mirror.lines)
    assert "protocol" in mirror.blames


def test_a_proved_shield_starts_only_within_its_proof(tmp_path, capsys):
    proved = prove(LEVEL).protocol
    assert main(["generate", "c", str(SHIELDS["level"])]) == 0
    header, warning = capsys.readouterr()
    assert (header, warning) == (c.generate(proved, is_proved=True), "")
    assert ("NOT PROVED" in header, "the inferred invariant" in header) == (False, True)
    mirrors = Mirror(proved), Mirror(LEVEL)
    for mirror in mirrors:
        for seed in range(300):
            mirror.adopt(random.Random(seed))
    assert mirrors[0].lines != mirrors[1].lines
    require_answers(tmp_path, proved, main_for(proved), mirrors[0].lines)


@pytest.mark.parametrize(("line", "is_shield"), [("p.allow(Add)", True), ('p.invariant("i", n < 3)', False)])
def test_an_unproved_shield_comes_with_a_warning_and_a_script_as_ever(tmp_path, capsys, line, is_shield):
    assert main(["generate", "c", str(small_file(tmp_path, line, SAFE_TURN))]) == 0
    header, warning = capsys.readouterr()
    assert ("NOT PROVED" in header.partition("*/")[0], "is not proved" in warning) == (is_shield, is_shield)


def test_an_inferred_invariant_that_could_overflow_is_refused():
    level = Ref("new", "level", dict(LEVEL.state)["level"])

    def scaled(factor):
        product = arithmetic("*", number(factor), level)
        return with_inferred(LEVEL, [Op("<=", (number(0), arithmetic("+", product, product)), Bool())])

    assert str(2**51) in c.generate(scaled(2**51))
    with pytest.raises(BadInput, match="could exceed 64 bits"):
        c.generate(scaled(2**52))


def test_a_text_in_an_inferred_invariant_stays_within_its_string(tmp_path):
    text = Const('"\\??/', Text(8))
    protocol = with_inferred(SHELF, [Op("==", (text, text), Bool())])
    require_answers(tmp_path, protocol, main_for(protocol), Mirror(protocol).lines)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.campaign
def test_it_fails_closed_just_as_well_on_an_unproved_shield(tmp_path, seed):
    protocol = random_shield(seed)
    require_answers(tmp_path, protocol, main_for(protocol), random_run(protocol, 1000).lines)


@pytest.mark.parametrize("frames", [5000, pytest.param(1_000_000, marks=pytest.mark.campaign)])
def test_it_gives_pythons_verdict_on_random_torque_frames(tmp_path, frames):
    mirror, dice, reasons = Mirror(TORQUE), random.Random(1), set()
    direction = 1
    for _ in range(frames):
        # Mostly a steep climb, since a walk at random would seldom meet the limits.
        direction *= dice.choice([-1, *[1] * 300])
        step = dice.choice([direction * dice.randint(12, 16)] * 50 + [dice.randint(-2000, 2000)])
        mirror.send(Event("Time", (mirror.state.now + dice.randint(0, 14),)))
        reasons.add(mirror.send(Event("Steer", (mirror.state.variables[0] + step,))).reason)
    require_answers(tmp_path, TORQUE, main_for(TORQUE), mirror.lines)
    assert len(reasons) == 4
