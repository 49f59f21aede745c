"""The compressed exchange, against what other people's clients send and understand."""

import struct
from random import Random

import ftrobopy
import pytest

from sim.machine import Machine
from tests.sim.emulator import emulated_txt
from tests.support.tools import eventually
from warehouse.txt import compressed
from warehouse.txt.wire import Kind, ProtocolError, Session, take_request
from warehouse.wiring import Motor

# What the vendor's C++ client sent for four moves of M2, and how often. Its last frame stops the motors.
OFFICIAL = [
    ("986fc5fb08000000422593dc00000000358040d314006513", 1),
    ("986fc5fb02000000422593dc00000000fd07", 16),
    ("986fc5fb0a000000b36f1a8100000000f57f40d30100b5004013", 1),
    ("986fc5fb02000000b36f1a8100000000fd07", 1),
    ("986fc5fb0a000000275fa5be00000000b57f40d32100f5004013", 1),
    ("986fc5fb02000000275fa5be00000000fd07", 24),
    ("986fc5fb0a000000a71f741d00000000757f40d32c0135014013", 1),
    ("986fc5fb02000000a71f741d00000000fd07", 202),
    ("986fc5fb03000000ad5f3f340000000065ff00", 1),
]


def test_the_frames_of_the_vendors_client_move_the_crane():
    machine = Machine()
    session, words = Session(machine, "TXT"), [0] * 52
    for frame, count in OFFICIAL:
        for _ in range(count):
            reply = session.answer(take_request(bytearray.fromhex(frame)))
            words = compressed.expand(reply[16:], words)
            assert struct.unpack_from("<3I", reply) == (
                0x6F3B54E6,
                len(reply) - 16,
                compressed.checksum(words),
            )
    assert (words[20 + Motor.X], words[12 + Motor.X]) == (4, pytest.approx(300, abs=3))
    assert machine.plant.x.position == pytest.approx(20 + 1 + 33 + 300, abs=10)


def test_stock_ftrobopy_with_an_extension_moves_a_distance():
    with emulated_txt() as (address, _):
        txt = ftrobopy.ftrobopy(address.host, address.port, 0.001, use_extension=True)
        motor, switch = txt.motor(2), txt.input(5)
        eventually(lambda: switch.state() == 1)
        txt.SyncDataBegin()
        motor.setDistance(100)
        motor.setSpeed(-512)
        txt.SyncDataEnd()
        eventually(lambda: motor.finished() and motor.getCurrentDistance() >= 100)
        assert switch.state() == 0
        txt.stopOnline()


@pytest.mark.parametrize("seed", range(20))
def test_ftrobopy_packs_the_same_bits_and_checksum(seed):
    random = Random(seed)
    words = [
        random.choice([1, random.randrange(0x10000)]) * (random.random() < seed / 60) for _ in range(468)
    ]
    theirs = ftrobopy.compBuffer()
    for word in words:
        theirs.AddWord(word)
    theirs.Finish()
    body = compressed.compress(words, [0] * 468)
    assert (body, compressed.checksum(words)) == (bytes(theirs.m_compressed), theirs.m_crc.m_crc & 0xFFFFFFFF)
    assert compressed.expand(body, [0] * 468) == words


@pytest.mark.parametrize(
    ("length", "checksum", "extensions", "body", "words"),
    [
        (2, 1, 0, "fd07", "wrong checksum"),
        (1, 0, 0, "fd", "ends too soon"),
        (2, 0, 0, "fd08", "too many words"),
        (3, 0, 0, "fd0700", "too many words"),
        (2, 0, 256, "fd07", "at most 8 extensions"),
        (2**32 - 1, 0, 0, "", "at most 547 bytes"),
    ],
)
def test_a_bad_compressed_exchange_ends_the_session(length, checksum, extensions, body, words):
    header = struct.pack("<3IH2x", Kind.COMPRESSED_EXCHANGE, length, checksum, extensions)
    machine = Machine()
    with pytest.raises(ProtocolError, match=words):
        Session(machine, "TXT").answer(take_request(bytearray(header + bytes.fromhex(body))))
    assert machine.plant.cycles == 0
