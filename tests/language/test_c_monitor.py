"""The generated C monitor against the Python one, on random traces, under the sanitizers."""

import random
import subprocess

import pytest

from attestation.errors import BadInput
from attestation.generators import c
from attestation.generators.c_types import member
from attestation.language.types import Enum, Int
from attestation.loader import load_protocol
from attestation.monitor import Monitor, State
from tests.language.c_harness import STRICT, numbers, reads, require_answers, shows
from tests.language.protocols import FILES, random_event, random_protocol, random_value, small
from tests.support.tools import require_tool

# Reads "-1 STATE" to start or "KIND ARGUMENTS" to step, and prints the verdict, what is next, and the state.
HARNESS = """
int main(void) {
    static P_monitor m;
    for (long long kind; (kind = number()) != -2; puts("")) {
        P_state state; P_event event;
        memset(&state, 0, sizeof state); memset(&event, 0, sizeof event);
        event.kind = (P_event_kind)kind;
        switch (kind) { READS }
        printf("%d", kind == -1 ? P_start(&m, &state) : P_step(&m, &event));
        printf(" %d", P_expected(&m) ? (int)P_expected(&m)->kind : -1);
        SHOWS
    }
    return 0;
}
"""


def harness(protocol):
    cases = [f"case -1: {reads(protocol.state, 'state.')} break;"] + [
        f"case {kind}: {reads(event.parameters, f'event.as.{member(event.name)}.')} break;"
        for kind, event in enumerate(protocol.declarations)
    ]
    return HARNESS.replace("READS", "\n".join(cases)).replace("SHOWS", shows(protocol.state, "m.state."))


def out_of_range(protocol, event, dice):
    """The event with a first argument that C can hold, and that its type may not allow."""
    match protocol.events[event.name].parameters:
        case [(_, Int() as kind), *_]:
            return event._replace(args=(min(kind.high + 1, 2**63 - 1), *event.args[1:]))
        case [(_, Enum()), *_]:
            return event._replace(args=(dice.choice(protocol.symbols), *event.args[1:]))
    return event


def random_session(protocol, steps):
    """Pairs of a line for the harness and the line that the Python monitor says it must print."""
    dice, monitor, kinds = random.Random(1), Monitor(protocol), list(protocol.events)
    state, running = None, False

    def answer():
        following = kinds.index(state.expected.name) if running and state.expected else -1
        return [int(running), following, *numbers(protocol, protocol.state, state.variables)]

    for _ in range(steps):
        if state is None or (not running and dice.random() < 0.8):
            fresh = tuple(random_value(field.type, dice) for field in protocol.state)
            variables = dice.choice([fresh, fresh, state.variables if state else protocol.initial])
            try:
                state, running = monitor.start(variables), True
            except BadInput:
                state, running = State(variables), False
            yield [-1, *numbers(protocol, protocol.state, variables)], answer()
            continue
        event = state.expected or random_event(protocol.inputs.values(), dice)
        if dice.random() < 0.1:
            near = random_event([protocol.events[event.name]], dice)
            event = dice.choice(
                [random_event(protocol.declarations, dice), near, out_of_range(protocol, event, dice)]
            )
        if running:
            running, state, _ = monitor.step(state, event)
        yield (
            [kinds.index(event.name), *numbers(protocol, protocol.events[event.name].parameters, event.args)],
            answer(),
        )


def compare(folder, protocol, steps):
    session = list(random_session(protocol, steps))
    lines = [(" ".join(map(str, question)), " ".join(map(str, answer))) for question, answer in session]
    require_answers(folder, protocol, harness(protocol), lines)
    assert {answer[0] for _, answer in session} == {0, 1}


@pytest.mark.parametrize("name", FILES)
def test_it_agrees_with_the_python_monitor(tmp_path, name):
    compare(tmp_path, load_protocol(FILES[name]), 4000)


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.campaign) for seed in range(3, 60))]
)
def test_it_fails_closed_just_as_well_on_an_unproved_protocol(tmp_path, seed):
    compare(tmp_path, random_protocol(seed), 1000)


def test_the_widest_integers_do_not_overflow(tmp_path):
    lines = (
        'wide = p.variable("wide", Int(-(2**62) + 1, 2**62 - 1), 0); by = Parameter("by", Int(1, 2**62))',
        "Move = p.command('Move', by, effect=wide.becomes(wide + wide % by // 2))",
        'p.turn(p.input("Far", by, replies=[Yes]), Yes, Move(by)); p.turn(Go, Yes, Add(k))',
    )
    compare(tmp_path, small(tmp_path, *lines), 1000)


def test_it_needs_no_library_and_starts_silent(tmp_path):
    (tmp_path / "monitor.h").write_text(c.generate(load_protocol(FILES["warehouse"])))
    (tmp_path / "main.c").write_text(
        """#include "monitor.h"
        int main(void) {
            static hbw_monitor m;
            hbw_event request = {HBW_EVENT_STORE_REQUEST, {.store_request = {HBW_VALUE_RED}}};
            if (hbw_step(&m, &request) || !hbw_start(&m, NULL) || !hbw_step(&m, &request)) return 1;
            return hbw_expected(&m)->kind != HBW_EVENT_NOT_FULL || m.state.bays.at[8] != HBW_VALUE_EMPTY;
        }"""
    )
    gcc = [require_tool("gcc"), *STRICT, "-O2", "-fno-stack-protector", "main.c"]
    subprocess.run([*gcc, "-c"], cwd=tmp_path, check=True)
    needed = subprocess.check_output([require_tool("nm"), "-uj", "main.o"], cwd=tmp_path, text=True)
    assert set(needed.split()) <= {"memcpy", "memset"}
    subprocess.run([*gcc, "-o", "main"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "main"]).returncode == 0
