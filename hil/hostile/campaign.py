"""Plays hostile and honest turns in the arena, and keeps the score."""

import asyncio
from collections import Counter
from dataclasses import dataclass, field

from attestation.client import LatchView
from attestation.proxy.messages import Payload
from hil.hostile import frames
from hil.hostile.arena import Arena
from hil.hostile.moves import MISSED_DEADLINE, MOVES, Move
from hil.hostile.peer import Peer
from hil.processes import megabytes

TURN_SECONDS = 30
MEMORY_SAMPLES = 10


@dataclass
class Score:
    turns: Counter[str] = field(default_factory=Counter)
    failures: list[str] = field(default_factory=list)
    # On a busy machine the short deadline can pass before the move is made.
    overtaken_by_deadline: int = 0
    # The attestor's resident memory after each tenth of the turns.
    megabytes: list[float] = field(default_factory=list)


async def play(arena: Arena, move: Move) -> LatchView:
    """One hostile turn, a try to get a command past the latch, and the operator's reset."""
    async with asyncio.timeout(TURN_SECONDS):
        await arena.prepare(move.moves)
        await move.play(arena)
        latch = (await arena.latched()).latch
        assert latch
        await arena.hang_up_commands()
        if arena.is_connected:
            arena.inbound.send(arena.right_reply())
        peer = await arena.connect()
        peer.send(arena.right_command(1))
        await peer.hang_up()
        await arena.reset()
    return latch


async def hostile_turns(arena: Arena, count: int) -> Score:
    score, moves = Score(), list(MOVES.values())
    for number in range(1, count + 1):
        (move,) = arena.random.choices(moves, [move.weight for move in moves])
        try:
            latch = await play(arena, move)
        except TimeoutError:
            score.failures.append(f"turn {number}, {move.name}: no latch, or the attestor hangs")
            break
        score.turns[move.name] += 1
        if latch.cause != "controller" or not move.reason.search(latch.reason):
            if MISSED_DEADLINE in latch.reason:
                score.overtaken_by_deadline += 1
            else:
                score.failures.append(f"turn {number}, {move.name}: latched because {latch.reason}")
        _sample_memory(arena, score, number, count)
    score.failures += arena.nonconforming
    return score


async def honest_turns(arena: Arena, count: int) -> Score:
    """Conforming turns, most of them as awkward as the rules allow."""
    score = Score()
    manners = [_plain, _command_first, _byte_by_byte, _reads_the_stock, _abandons_its_command, _reconnects]
    manners += [_speaks_a_higher_level, _beside_a_stray_call]
    for number in range(1, count + 1):
        (manner,) = arena.random.choices(manners, [10, 10, 1, 5, 3, 0.05, 2, 2])
        try:
            async with asyncio.timeout(TURN_SECONDS):
                await arena.prepare()
                forwarded = arena.forwarded + arena.moves
                await manner(arena)
                await arena.replied()
                while arena.forwarded < forwarded:
                    await asyncio.sleep(0.001)
        except (TimeoutError, ConnectionError):
            score.failures.append(f"turn {number}, {manner.__name__}: it did not go through")
            break
        score.turns[manner.__name__.lstrip("_")] += 1
        _sample_memory(arena, score, number, count)
    # Nobody resets here, so an alarm in any turn is still latched.
    if latch := (await arena.client.status()).latch:
        score.failures.append(f"a false alarm: {latch.reason}")
    score.failures += arena.nonconforming
    return score


def _sample_memory(arena: Arena, score: Score, number: int, count: int) -> None:
    if number * MEMORY_SAMPLES // count > len(score.megabytes):
        score.megabytes.append(megabytes(arena.attestor))


async def _plain(arena: Arena) -> None:
    await arena.honest_turn()


async def _command_first(arena: Arena) -> None:
    await arena.ask()
    if arena.moves:
        arena.outbound.send(arena.right_command(1000))
    await _stock(arena)
    arena.inbound.send(arena.right_reply())
    if arena.moves:
        await arena.outbound.answer_to(1000)


async def _byte_by_byte(arena: Arena) -> None:
    await arena.ask()
    for byte in arena.right_reply():
        arena.inbound.send(bytes([byte]))
        await asyncio.sleep(0)
    if arena.moves:
        arena.outbound.send(arena.right_command(1000))
        await arena.outbound.answer_to(1000)


async def _reads_the_stock(arena: Arena) -> None:
    await _stock(arena)
    await arena.honest_turn()


async def _abandons_its_command(arena: Arena) -> None:
    await arena.ask()
    if arena.moves:
        peer = await arena.connect()
        peer.send(arena.right_command(1), frames.message(finish={"questionId": 1}))
        await arena.hang_up_commands()
    arena.inbound.send(arena.right_reply())


async def _reconnects(arena: Arena) -> None:
    await arena.honest_turn()
    await arena.hang_up_commands()
    await arena.hang_up_requests()


async def _speaks_a_higher_level(arena: Arena) -> None:
    peer = arena.random.choice([arena.inbound, arena.outbound])
    peer.send(frames.higher_level(arena.random))
    while (kind := frames.kind(await peer.next_frame())) != "unimplemented":
        if kind == "abort":
            raise ConnectionAbortedError
    await arena.honest_turn()


async def _beside_a_stray_call(arena: Arena) -> None:
    """A client has dialled the wrong service."""
    client = await Peer.dial(arena.site.address("requests"))
    client.send(frames.foreign_call(arena.random))
    if not isinstance(await client.answer_to(1), str):
        arena.nonconforming.append("a call of another service was taken for a request")
    await client.hang_up()
    await arena.honest_turn()


async def _stock(arena: Arena) -> None:
    """Its answer also shows that the attestor has handled all that was sent before."""
    arena.outbound.send(frames.call(1001, frames.HBW_MODEL, 0))
    assert isinstance(await arena.outbound.answer_to(1001), Payload)
