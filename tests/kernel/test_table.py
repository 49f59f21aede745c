"""What holds of the fail-safe's table as a whole."""

from pathlib import Path

import pytest

from attestation.kernel.failsafe import ENFORCING, WATCHING, Duty, Phase, Trigger, diagram


@pytest.mark.parametrize("table", [ENFORCING, WATCHING])
def test_only_the_devices_word_leads_to_safe_and_only_a_reset_from_there_to_running(table):
    def ways_into(goal):
        return {key for key, row in table.items() if row.next is goal and key[0] is not goal}

    assert ways_into(Phase.SAFE) == {(Phase.MAKING_SAFE, Trigger.DELIVERED)}
    assert ways_into(Phase.RUNNING) == {(Phase.STARTING, Trigger.START), (Phase.SAFE, Trigger.RESET)}
    assert {phase for phase, _ in ways_into(Phase.STARTING)} == {Phase.RUNNING}


@pytest.mark.parametrize("table", [ENFORCING, WATCHING])
def test_a_stop_counts_in_every_phase_and_every_latch_is_journalled_last(table):
    assert {phase for phase, trigger in table if trigger is Trigger.STOP} == set(Phase)
    assert {row.duties[-1] for row in table.values() if Duty.LATCH in row.duties} == {Duty.JOURNAL}


def test_the_manuals_diagram_is_the_table_that_runs():
    assert f"```mermaid\n{diagram()}\n```" in (Path(__file__).parents[2] / "docs/architecture.md").read_text()
