"""Each claim of the planned protocol is proved, and is lost with the line that upholds it."""

import pytest

from attestation.gate import require_proved
from attestation.generators.capnp import generate
from tests.support.tools import hbw
from warehouse import PROTOCOL_FILES, SCHEMA_FILES
from warehouse.planned import protocol


def test_it_is_proved_and_its_schema_is_current():
    assert hbw("prove", "planned").returncode == 0
    assert SCHEMA_FILES["planned"].read_text() == generate(protocol)


def test_the_proof_covers_every_state_that_a_reset_may_adopt(tmp_path):
    """Bays out of use, or a full container that waits, are never reached from the start."""
    assert require_proved(PROTOCOL_FILES["planned"], protocol, tmp_path).inferred == ()


@pytest.mark.campaign
@pytest.mark.parametrize(
    ("line", "edit", "lost"),
    [
        ("[If(waiting, PutBack), fetch_color]", "fetch_color", "the precondition of Fetch"),
        ('"the conveyor must be free": ~waiting, ', "", "the precondition of FetchAhead"),
        ("holds(bay, color)}", "~out_of_use[bay]}", "the precondition of Unload"),
        ("If(room, store, IsFull)", "If(room & ~waiting, store, IsFull)", "the precondition of IsFull"),
        ("Load(color), PutBack]", 'Load("red"), PutBack]', "accurate tracking"),
        ("Load(color), PutBack]", "Load(color), PutBack, Maybe(fetch_empty), If(waiting, PutBack)]", "moves"),
        ('holds(bay, "empty")}, Fetch', 'holds(bay, "empty") & (bay > 0)}, Fetch', "some Fetch is allowed"),
        ("spare > 0", "spare >= 0", "spare"),
    ],
)
def test_an_unsafe_edit_is_disproved(tmp_path, line, edit, lost):
    source = PROTOCOL_FILES["planned"].read_text()
    assert line in source
    (tmp_path / "edited.py").write_text(source.replace(line, edit).replace("    Pick,", "    Pick, Maybe,"))
    result = hbw("prove", "edited.py", cwd=tmp_path)
    failures = [line for line in result.stdout.splitlines() if not line.startswith("ok")]
    assert result.returncode == 1
    assert "disproved" in result.stdout
    assert any(lost in failure for failure in failures), result.stdout
