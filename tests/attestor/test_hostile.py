"""A sample of `python -m hil.campaigns.hostile`, with every move played at least once."""

import pytest

from attestation.net import rpc
from hil.hostile.arena import arena
from hil.hostile.campaign import honest_turns, hostile_turns, play
from hil.hostile.moves import MISSED_DEADLINE, MOVES


def play_each(folder, moves, deadline, repeats):
    async def run():
        async with arena(folder, 1, ["--deadline", deadline]) as scene:
            for move in moves * repeats:
                latch = await play(scene, move)
                assert latch.cause == "controller", move.name
                assert move.reason.search(latch.reason), f"{move.name}: {latch.reason}"
                assert latch.reason.isprintable()
            return scene.nonconforming

    assert rpc.run(run()) == []


@pytest.mark.campaign
def test_each_move_latches_for_its_own_reason(tmp_path):
    prompt = [move for move in MOVES.values() if MISSED_DEADLINE not in move.reason.pattern]
    play_each(tmp_path, prompt, deadline="60", repeats=2)


def test_each_kind_of_silence_misses_the_deadline(tmp_path):
    slow = [move for move in MOVES.values() if MISSED_DEADLINE in move.reason.pattern]
    play_each(tmp_path, slow, deadline="0.3", repeats=1)


@pytest.mark.campaign
def test_a_seeded_mix_and_then_honest_turns(tmp_path):
    async def run(turns, flags, name):
        (tmp_path / name).mkdir()
        async with arena(tmp_path / name, 2, flags) as scene:
            return await turns(scene, 40)

    for score in (
        rpc.run(run(hostile_turns, ["--deadline", "0.3"], "hostile")),
        rpc.run(run(honest_turns, ["--deadline", "60"], "honest")),
    ):
        assert (score.turns.total(), score.failures) == (40, [])


def test_the_judge_sees_what_an_unprotected_attestor_lets_through(tmp_path):
    async def run():
        async with arena(tmp_path, 1, unprotected=True) as scene:
            await scene.prepare(moves=True)
            await MOVES["wrong_color"].play(scene)
            await scene.outbound.answer_to(1000)
            await scene.replied()
            return scene.nonconforming

    assert len(rpc.run(run())) == 1
