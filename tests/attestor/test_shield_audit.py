"""The audit of a journal with time, readings and the attestor's own acts."""

import shutil
from asyncio import sleep

import pytest

from attestation import traces
from attestation.journal.audit import audit
from attestation.journal.store import Store
from attestation.journal.writers import GroupedWriter
from attestation.monitor import Event
from hbw.cli import main
from tests.attestor.journals import edit, rehash
from tests.proxy.shields import heater, jump, scene_of


@scene_of(heater, started=False)
async def test_a_pruned_journal_replays_from_its_checkpoint_and_exports_a_trace(
    scene, tmp_path, capsys, monkeypatch
):
    # The writer's thread goes by real time, in which this whole run may be a single group.
    report = GroupedWriter.report
    monkeypatch.setattr(
        GroupedWriter, "report", lambda writer, *what: report(writer, *what) or writer.flush()
    )
    await scene.start_driver()
    await scene.start(max_entries=60)
    await scene.send("on")
    await scene.warm_to(61)
    await sleep(2)
    await jump(scene)
    await sleep(0.1)
    await scene.attestor.aclose()
    assert scene.audit().pruned
    (tmp_path / "attestor").symlink_to(scene.folder)
    assert main(["audit", "--state-dir", str(tmp_path), "--export", str(tmp_path / "trace")]) == 0
    assert capsys.readouterr().out.startswith("From entry")
    with (tmp_path / "trace").open("rb") as file:
        result = traces.check(scene.protocol, file, "trace")
    assert (result.rejected, result.events > 30) == (Event("Reading", (50,)), True)


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ("json_remove(body, '$.acts') WHERE body LIKE '%too long%'", "has the attestor send Off here"),
        ("json_set(body, '$.kind', 'note') WHERE body LIKE '%too long%'", "the attestor had to act"),
        ("json_set(body, '$.kind', 'note') WHERE seq BETWEEN 20 AND 40", "the attestor had to act"),
        ("json_set(body, '$.event.warmth', 90) WHERE seq = 20", "has the attestor send Off here"),
        ("json_remove(body, '$.acts') WHERE body LIKE '%safe action%'", "has the attestor send Off here"),
    ],
)
@scene_of(heater)
async def test_the_audit_finds_an_act_that_is_missing(scene, tmp_path, change, problem):
    await scene.send("on")
    await sleep(5.1)
    await scene.send("on")
    await scene.attestor.aclose()
    shutil.copy(scene.folder / "journal.sqlite", tmp_path)
    edit(tmp_path, f"UPDATE entries SET body = {change}")
    rehash(tmp_path)
    with Store(tmp_path, read_only=True) as store:
        assert problem in audit(store, scene.protocol).problem
