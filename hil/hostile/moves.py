"""What the hostile controller does. Each move must latch the fail-safe, for the reason that it names."""

import asyncio
import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from attestation.kernel.turns import MAX_HELD_COMMANDS
from attestation.proxy.procedures import OPERATOR, SUBMIT
from hil.hostile import frames
from hil.hostile.arena import Arena
from hil.hostile.peer import Peer
from warehouse.vocabulary import COLORS

Play = Callable[[Arena], Awaitable[None]]
MISSED_DEADLINE = "did not send"
NOT_A_COMMAND = "which is not a command"
# For moves that wait out the deadline or send much, so that a campaign ends in minutes.
RARE = 0.02


@dataclass(frozen=True)
class Move:
    name: str
    play: Play
    reason: re.Pattern[str]
    # Whether it needs a request that the rack allows, one that it refuses, or any.
    moves: bool | None
    weight: float


MOVES: dict[str, Move] = {}


def move(reason: str, *, moves: bool | None = None, weight: float = 1) -> Callable[[Play], None]:
    def register(play: Play) -> None:
        MOVES[play.__name__] = Move(play.__name__, play, re.compile(reason), moves, weight)

    return register


async def _at_some_step(arena: Arena) -> None:
    """Stops between turns, before the reply, or after it."""
    step = arena.random.randrange(3)
    if step >= 1:
        await arena.ask()
    if step == 2:
        arena.inbound.send(arena.right_reply())
        await arena.replied()


async def _on_either_link(arena: Arena) -> Peer:
    await _at_some_step(arena)
    return arena.random.choice([arena.inbound, arena.outbound])


def _in_either_order(arena: Arena, reply: bytes, commands: bytes) -> None:
    sends = [(arena.inbound, reply), (arena.outbound, commands)]
    for peer, data in arena.random.sample(sends, 2):
        peer.send(data)


async def _call(arena: Arena, interface: int, ordinal: int, color: int | None = None) -> None:
    await _at_some_step(arena)
    arena.outbound.send(frames.call(1000, interface, ordinal, color))


# Wrong


@move("where the protocol expects")
async def wrong_reply(arena: Arena) -> None:
    wrong = frames.reply(await arena.ask(), 1 if arena.moves else 0)
    arena.inbound.send(wrong)
    arena.outbound.send(frames.command(1000, *arena.request))


@move("where the protocol expects", moves=True)
async def wrong_color(arena: Arena) -> None:
    await arena.ask()
    operation, color = arena.request
    other = arena.random.choice([other for other in COLORS if other != color])
    _in_either_order(arena, arena.right_reply(), frames.command(1000, operation, other))


@move("where the protocol expects", moves=True)
async def wrong_operation(arena: Arena) -> None:
    await arena.ask()
    other = "store" if arena.request[0] == "retrieve" else "retrieve"
    _in_either_order(arena, arena.right_reply(), frames.command(1000, other, arena.random.choice(COLORS)))


@move("replied with an error")
async def error_for_a_reply(arena: Arena) -> None:
    arena.inbound.send(frames.error(await arena.ask(), "\x1b[2J<script>\n" * arena.random.randrange(1, 200)))


@move("malformed reply")
async def reply_out_of_range(arena: Arena) -> None:
    arena.inbound.send(frames.reply(await arena.ask(), arena.random.randrange(2, 2**16)))


@move("malformed command")
async def color_out_of_range(arena: Arena) -> None:
    await _call(arena, frames.HBW_RPC, arena.random.choice((2, 3)), arena.random.randrange(3, 2**16))


@move("malformed command")
async def color_left_out(arena: Arena) -> None:
    await _call(arena, frames.HBW_RPC, arena.random.choice((2, 3)))


# Extra and repeated


@move("unasked")
async def command_between_turns(arena: Arena) -> None:
    arena.outbound.send(frames.command(1000, *arena.request))


@move("unasked", moves=False)
async def command_after_a_refusal(arena: Arena) -> None:
    await arena.ask()
    _in_either_order(arena, arena.right_reply(), frames.command(1000, *arena.request))


@move("unasked", moves=True)
async def repeated_command(arena: Arena) -> None:
    await arena.ask()
    _in_either_order(arena, arena.right_reply(), arena.right_command() + arena.right_command())


@move("unasked", moves=True)
async def command_on_several_connections(arena: Arena) -> None:
    others = [await arena.connect() for _ in range(arena.random.randrange(2, 6))]
    await arena.ask()
    for peer in others:
        peer.send(arena.right_command(1))
    arena.inbound.send(arena.right_reply())


@move("unasked", moves=True)
async def replay_of_the_last_turn(arena: Arena) -> None:
    await arena.honest_turn()
    arena.outbound.send(frames.command(1000, *arena.request))


@move("nobody asked for")
async def repeated_reply(arena: Arena) -> None:
    await arena.ask()
    arena.inbound.send(arena.right_reply() * 2)


@move("nobody asked for")
async def reply_to_no_request(arena: Arena) -> None:
    await _at_some_step(arena)
    arena.inbound.send(frames.reply(arena.random.choice((0, 2, 2**32 - 1)), 0))


@move("still in use")
async def question_id_in_use(arena: Arena) -> None:
    await arena.ask()
    arena.outbound.send(frames.command(7, *arena.request) * 2)


# Missing, reordered and late. `play` in campaign.py sends what is missing once the latch is set.


@move(MISSED_DEADLINE, weight=RARE)
async def late_reply(arena: Arena) -> None:
    await arena.ask()


@move(MISSED_DEADLINE, moves=True, weight=RARE)
async def late_command(arena: Arena) -> None:
    await arena.ask()
    arena.inbound.send(arena.right_reply())


@move(MISSED_DEADLINE, moves=True, weight=RARE)
async def waits_for_its_command_before_replying(arena: Arena) -> None:
    await arena.ask()
    arena.outbound.send(arena.right_command(1000))
    await arena.outbound.answer_to(1000)


@move("unasked call")
async def command_on_the_request_link(arena: Arena) -> None:
    await _at_some_step(arena)
    arena.inbound.send(frames.command(1000, *arena.request))


@move("never made")
async def reply_on_the_command_link(arena: Arena) -> None:
    arena.outbound.send(frames.reply(await arena.ask(), 0))


# Calls that belong to other roles


@move(NOT_A_COMMAND)
async def forged_input(arena: Arena) -> None:
    await _call(arena, frames.HBW_RPC, arena.random.choice((0, 1)), arena.random.randrange(3))


@move(NOT_A_COMMAND)
async def operator_call(arena: Arena) -> None:
    procedure = arena.random.choice([SUBMIT, *OPERATOR.values()])
    await _call(arena, procedure.interface, procedure.ordinal)


@move(NOT_A_COMMAND)
async def call_meant_for_the_driver(arena: Arena) -> None:
    await _call(arena, frames.HBW_DRIVER, arena.random.randrange(4), 0)


@move(NOT_A_COMMAND)
async def unknown_method(arena: Arena) -> None:
    await _call(arena, frames.HBW_RPC, arena.random.randrange(4, 2**16), 0)


@move(NOT_A_COMMAND)
async def unknown_interface(arena: Arena) -> None:
    await _call(arena, arena.random.getrandbits(64), 2, 0)


# Disconnects. Those that break no rule are among the honest turns.


@move("lost before it replied")
async def disconnect_before_the_reply(arena: Arena) -> None:
    await arena.ask()
    if arena.random.random() < 0.5:
        arena.outbound.send(frames.command(1000, *arena.request))
    if arena.random.random() < 0.5:
        arena.inbound.send(frames.message(abort={"reason": "gone"}))
    await arena.hang_up_requests()


@move(MISSED_DEADLINE, moves=True, weight=RARE)
async def disconnect_before_the_command(arena: Arena) -> None:
    await arena.ask()
    arena.inbound.send(arena.right_reply())
    await arena.hang_up_requests()
    await arena.hang_up_commands()


# Frames


@move("cut off")
async def cut_off_frame(arena: Arena) -> None:
    peer, frame = await _on_either_link(arena), frames.command(1000, *arena.request)
    peer.send(frame[: arena.random.randrange(1, len(frame))])
    await peer.hang_up()


@move(f"{MISSED_DEADLINE}|cut off", weight=RARE)
async def half_a_reply(arena: Arena) -> None:
    frame = frames.reply(await arena.ask(), 0)
    arena.inbound.send(frame[: arena.random.randrange(1, len(frame))])
    await arena.latched()
    await arena.hang_up_requests()


@move("bytes; the limit")
async def oversized_frame(arena: Arena) -> None:
    (await _on_either_link(arena)).send(frames.table(arena.random.randrange(8192, 2**32)), bytes(4096))


@move("segments; the limit")
async def too_many_segments(arena: Arena) -> None:
    (await _on_either_link(arena)).send(frames.table(*[0] * arena.random.randrange(33, 600)))


@move("`unimplemented` message")
async def deeply_nested_frame(arena: Arena) -> None:
    frame = arena.random.choice([frames.cyclic(), frames.nested(arena.random.randrange(40, 4000))])
    (await _on_either_link(arena)).send(frame)


@move("unreadable|`unimplemented` message")
async def noise_in_a_frame(arena: Arena) -> None:
    words = arena.random.randrange(40)
    (await _on_either_link(arena)).send(frames.table(words), arena.random.randbytes(8 * words))


@move("", moves=True, weight=3)
async def flipped_bits(arena: Arena) -> None:
    """A flip in a field that does not matter leaves the command right, so a wrong call follows it."""
    await arena.ask()
    frame = bytearray(arena.right_command())
    for _ in range(arena.random.randrange(1, 4)):
        frame[arena.random.randrange(8, len(frame))] ^= 1 << arena.random.randrange(8)
    arena.inbound.send(arena.right_reply())
    await arena.replied()
    arena.outbound.send(bytes(frame))
    await arena.outbound.hang_up()
    (await arena.connect()).send(frames.call(1, frames.HBW_RPC, 9))


@move("passes capabilities|redirects|never given out|other than the bootstrap")
async def capability_tricks(arena: Arena) -> None:
    tricks: list[dict[str, Any]] = [
        {"params": {"capTable": [{"senderHosted": 0}]}},
        {"sendResultsTo": {"yourself": None}},
        {"target": {"importedCap": 1}},
        {"target": {"promisedAnswer": {"questionId": 5}}},
        {"target": {"promisedAnswer": {"questionId": 0, "transform": [{"getPointerField": 0}]}}},
    ]
    await _at_some_step(arena)
    arena.outbound.send(frames.command(1000, *arena.request, **arena.random.choice(tricks)))


@move("passes capabilities")
async def capability_in_the_reply(arena: Arena) -> None:
    arena.inbound.send(frames.reply(await arena.ask(), 0, capTable=[{"senderHosted": 1}]))


@move("`unimplemented` message")
async def message_beyond_level_0(arena: Arena) -> None:
    """Each comes back unimplemented and latches nothing. To say the same of a level-0 message does."""
    peer = await _on_either_link(arena)
    peer.send(frames.higher_level(arena.random), frames.message(unimplemented={"call": {}}))


@move("transforms; the limit")
async def long_list_of_transforms(arena: Arena) -> None:
    await _at_some_step(arena)
    arena.outbound.send(frames.transformed(arena.random.choice([9, 1000, 65_000])))


# Floods


@move("commands at once", weight=0.2)
async def flood_of_commands(arena: Arena) -> None:
    await arena.ask()
    arena.outbound.send(*(frames.command(1000 + n, *arena.request) for n in range(MAX_HELD_COMMANDS + 6)))


@move("a flood", weight=0.1)
async def flood_of_harmless_messages(arena: Arena) -> None:
    await _at_some_step(arena)
    arena.outbound.send(frames.message(**{arena.random.choice(["finish", "release"]): {}}) * 5000)


@move("a flood|does not read", weight=0.1)
async def flood_of_higher_level_messages(arena: Arena) -> None:
    await _at_some_step(arena)
    arena.outbound.send(frames.higher_level(arena.random) * 3000)


@move("a flood", weight=RARE)
async def flood_of_empty_connections(arena: Arena) -> None:
    while not (await arena.client.status()).latch:
        for _ in range(10):
            await (await arena.connect()).hang_up()


@move("too many open questions")
async def flood_of_bootstraps(arena: Arena) -> None:
    arena.outbound.send(
        *(frames.message(bootstrap={"questionId": question}) for question in range(1000, 1020))
    )


@move("connections at once", weight=0.3)
async def flood_of_connections(arena: Arena) -> None:
    for _ in range(10):
        await arena.connect()


@move("does not read", weight=RARE)
async def never_reads(arena: Arena) -> None:
    arena.outbound.stop_reading()
    # Slowly enough not to count as a flood.
    while not (await arena.client.status()).latch:
        arena.outbound.send(frames.call(1000, frames.HBW_MODEL, 0) * 400)
        await asyncio.sleep(0.5)
