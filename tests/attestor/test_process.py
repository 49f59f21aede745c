"""What only the attestor's real process can show."""

import resource
import sys

from attestation.journal.store import Store
from attestation.net import rpc
from hil.hostile.arena import arena
from tests.support.tools import hbw, unavailable
from warehouse import PROTOCOL_FILE


def test_a_protocol_that_is_not_proved_is_refused(tmp_path):
    broken = tmp_path / "broken.py"
    guarded = "If(full, IsFull, [NotFull, Store(color)])"
    assert guarded in PROTOCOL_FILE.read_text()
    broken.write_text(
        PROTOCOL_FILE.read_text().replace(guarded, "If(~full, IsFull, [NotFull, Store(color)])")
    )
    result = hbw("attestor", "--protocol", broken, "--state-dir", tmp_path)
    assert result.returncode == 1
    assert "prove" in result.stderr
    assert not (tmp_path / "run").exists()


def test_a_journal_that_cannot_grow_fails_closed_and_stays_latched(tmp_path):
    if sys.platform != "linux":
        unavailable("limiting another process's files needs Linux")

    async def until_the_disk_is_full():
        async with arena(tmp_path, 1) as scene:
            scene.attestor.rlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))
            while True:
                await scene.prepare(moves=True)
                if not await scene.honest_turn() or (await scene.client.status()).latch:
                    return (await scene.latched()).latch, scene.forwarded

    async def after_a_restart():
        async with arena(tmp_path, 1) as scene:
            return (await scene.client.status()).latch

    latch, forwarded = rpc.run(until_the_disk_is_full())
    assert (latch.cause, latch.reason.partition(":")[0]) == ("attestor", "the journal cannot be written")
    with Store(tmp_path / "attestor", read_only=True) as store:
        assert 0 < forwarded == sum('"kind": "command"' in row.body for row in store.rows())
    assert "journal" in rpc.run(after_a_restart()).reason
