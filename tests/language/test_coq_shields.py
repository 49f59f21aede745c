"""Coq proves shields by certificates. Its steps are held against the real monitor, along random runs."""

import random

import pytest

from attestation.generators import coq
from attestation.generators.coq_shield.development import cell_name
from attestation.generators.coq_shield.steps import Lowering
from attestation.language.syntax import Ref
from attestation.loader import load_protocol
from attestation.monitor import Monitor
from attestation.prover.induction.space import Space
from attestation.prover.proof import prove
from tests.language.protocols import SHIELDS
from tests.language.shield_oracle import random_shield
from tests.language.shields import EXAMPLES, SHELF, WINCH, door, plausible_event
from tests.language.test_other_checkers import assert_closed, coqc

FILES = {**SHIELDS, "tanks": EXAMPLES / "tanks/protocol.py"}
SLOW = [pytest.mark.campaign, pytest.mark.timeout(600)]
SHOW = """
Definition shown (cells : list positive) (o : outcome) :=
  match o with Ok v => Some (map v cells) | _ => None end.
"""


class Examples:
    """For each step of a run, a goal that shield.v comes to the monitor's verdict and state."""

    def __init__(self, protocol):
        self.protocol, self.space, self.lowering = protocol, Space(protocol), Lowering(protocol)
        self.numbers = {step.name: at for at, step in enumerate(self.lowering.steps())}
        self.goals = []

    def along(self, seed, events):
        monitor, dice = Monitor(self.protocol), random.Random(seed)
        state = began = monitor.start()
        step, arguments = None, []
        for _ in range(events):
            event = plausible_event(monitor, state, dice)
            verdict = monitor.replay(state, event)
            is_taken = verdict.accepted or verdict.blame == "machine"
            is_standing = event.name in {one.command for one in self.protocol.standing} and not state.in_turn
            if verdict.blame == "attestor" or not (is_taken or is_standing):
                continue
            name, more, times = self._step(state, event)
            step, arguments = step or name, arguments + more
            if event.name == "Latch" and not self.space.control:
                break
            if (after := self.space.values(verdict.state)) is not None:
                self._expect(began, step, arguments, times, after if is_taken else None)
                step, arguments, began = None, [], verdict.state
            state = verdict.state
        return self

    def _step(self, state, event):
        if event.name == "Time":
            return "Time", [("arg'Time'elapsed", 1)], event.args[0] - state.now
        if event.name == "Latch":
            return "Latch", [], 1
        if not state.in_turn or event.name == "Reading":
            declared = next(one for one in self.protocol.declarations if one.name == event.name)
            return event.name, self._cells(event.name, declared.parameters, event.args), 1
        if state.turn is None:
            # The rest of this turn leaves no choice.
            return None, [], 1
        request, node = state.turn.input, state.turn.node
        moves = self.space.flows[request][node].moves
        ((index, move),) = ((at, one) for at, one in enumerate(moves) if one.emit.name == event.name)
        where = self.space.places.index((request, node)) if self.space.control else node
        title = f"{request}.{where}.{event.name}"
        picked = [event.args[move.emit.arguments.index(Ref("argument", *pick))] for pick in move.picks]
        arguments = self._cells(title, move.picks, picked)
        if f"{request}.{node}.move" in self.lowering.values.names.values():
            arguments.append((f"arg'{request}'{node}'move", index))
        return title, arguments, 1

    def _cells(self, title, fields, values):
        known = self.lowering.values
        cells = (
            known.given(known.declare("Arg", f"{title}.{name}", kind), kind, value)
            for (name, kind), value in zip(fields, values, strict=True)
        )
        return [(cell_name(cell), value) for pairs in cells for cell, value in pairs]

    def _expect(self, before, step, arguments, times, after):
        def given(pairs):
            return f"(given [{'; '.join(f'({name}, {value})' for name, value in pairs)}])"

        start = [(cell_name(cell), value) for cell, value in self.lowering.cells(self.space.values(before))]
        trace = f"(repeat ({self.numbers[step]}%nat, {given(arguments)}) (Z.to_nat {times}))"
        cells = "; ".join(name for name, _ in start)
        end = (
            f"Some [{'; '.join(str(value) for _, value in self.lowering.cells(after))}]" if after else "None"
        )
        played = f"(play the_invariants the_steps {trace} {given(start)})"
        self.goals.append(f"Goal shown [{cells}] {played} = {end}. vm_compute. reflexivity. Qed.\n")


def assert_proved_and_alike(folder, protocol, seeds=3, events=60):
    examples = Examples(protocol)
    for seed in range(seeds):
        examples.along(seed, events)
    assert len(examples.goals) > seeds
    assert_closed(folder, protocol, SHOW + "".join(examples.goals))


@pytest.mark.parametrize(
    "name", ["torque", *(pytest.param(one, marks=SLOW) for one in ("level", "planned", "tanks"))]
)
def test_it_proves_each_example_and_judges_runs_as_the_monitor_does(tmp_path, name):
    assert_proved_and_alike(tmp_path, load_protocol(FILES[name]))


@pytest.mark.campaign
@pytest.mark.parametrize("protocol", [SHELF, WINCH], ids=lambda protocol: protocol.name)
def test_it_covers_every_choice_and_turns_that_are_interrupted(tmp_path, protocol):
    assert_proved_and_alike(tmp_path, protocol, seeds=6)


@pytest.mark.campaign
@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("name", "right", "wrong"),
    [
        ("level", 'tank.reflex("close', "#"),
        ("level", "safe_action(SetValve(False), ", "safe_action("),
        ("tanks", "first + second < 1400", "first + second < 1490"),
        ("planned", "[If(waiting, PutBack), fetch_color]", "[fetch_color]"),
        ("planned", 'holds(bay, "empty")}, Fetch', "~out_of_use[bay]}, Fetch"),
    ],
)
def test_it_rejects_each_example_when_it_is_weakened(tmp_path, name, right, wrong):
    source = FILES[name].read_text()
    assert source.count(right) == 1
    (tmp_path / "weak.py").write_text(source.replace(right, wrong))
    assert "cannot prove" in coqc(tmp_path, coq.generate(load_protocol(tmp_path / "weak.py"))).stderr


@pytest.mark.campaign
def test_a_certificate_fits_only_the_shield_that_it_was_made_for(tmp_path):
    source = coq.generate(load_protocol(FILES["level"]))
    head, certificates = source.split("(** * The certificates *)")
    assert "(Num 1200)" in head
    assert coqc(tmp_path, head.replace("(Num 1200)", "(Num 1050)") + certificates).returncode == 1


@pytest.mark.campaign
@pytest.mark.parametrize("in_turn", [False, True])
def test_it_takes_no_reflex_for_an_interlock(tmp_path, in_turn):
    assert "cannot prove" in coqc(tmp_path, coq.generate(door(in_turn=in_turn))).stderr
    assert_closed(tmp_path, door(in_turn=in_turn, interlocked=True))


@pytest.mark.campaign
@pytest.mark.parametrize("seed", range(12))
def test_it_accepts_exactly_the_random_shields_that_z3_finds_safe(tmp_path, seed):
    protocol = random_shield(seed)
    failed = [one for one in prove(protocol).outcomes if one.status != "proved"]
    done = coqc(tmp_path, coq.generate(protocol))
    # Coq does not prove that a choice is always allowed.
    if not failed or any(one.check.kind != "choice" for one in failed):
        assert (done.returncode == 0) == (not failed), done.stderr
    assert done.returncode == 0 or "cannot prove" in done.stderr
