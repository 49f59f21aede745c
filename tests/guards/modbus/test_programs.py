"""Stock clients in front of the guard, and a stock server behind it."""

import socket
import subprocess
import threading
import time

import pytest
import serial

from guards.modbus.frames import Frame
from guards.modbus.programs import MAX_CONNECTIONS
from tests.guards.modbus.rig import AT, COILS, HOLDING, INPUTS, UNIT, Rig, answer_on, framed
from tests.support.tools import eventually, require_tool

WIRES = {"tcp": (), "rtu device": ("device",), "rtu both": ("program", "device")}


@pytest.fixture(params=WIRES.values(), ids=WIRES)
def any_rig(request, tmp_path):
    with Rig(tmp_path, request.param) as rig:
        yield rig
        assert rig.guard.latch is None


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path) as rig:
        yield rig
        assert rig.guard.latch is None


def test_each_writing_function_passes_if_allowed_and_else_changes_nothing(any_rig):
    rig, plc, client = any_rig, any_rig.plc, any_rig.client()
    rig.sense(heat=20)
    assert not client.write_coil(0, True, **AT).isError()
    assert not client.write_coils(0, [False, True], **AT).isError()
    assert not client.write_register(0, 0x10000 - 600, **AT).isError()
    assert not client.write_registers(1, [2, 3, 0x86A0, 1], **AT).isError()
    assert not client.mask_write_register(address=1, and_mask=0xFFFB, or_mask=0x00FD, **AT).isError()
    both = {"read_address": 0, "read_count": 2, "write_address": 0}
    assert client.readwrite_registers(**both, values=[40], **AT).registers == [40, 6]
    assert plc.writes == [(5, 0), (15, 0), (6, 0), (16, 1), (6, 1), (23, 0)]
    assert [rig.guard.values[name] for name in ("fan", "speed", "mode", "doses")] == [True, 20, "drain", 1]

    assert not client.write_register(1, 2, **AT).isError()
    rig.sense(heat=85, lid_open=True)
    plc.requests.clear()
    refused = [
        client.write_coil(0, True, **AT),
        client.write_coils(0, [False, True], **AT),
        client.write_register(0, 1002, **AT),
        client.write_registers(0, [0, 0, 3, 0x86A1, 1], **AT),
        client.mask_write_register(address=1, and_mask=0xFFFB, or_mask=4, **AT),
        client.readwrite_registers(**both, values=[0, 6], **AT),
    ]
    assert [(answer.function_code - 0x80, answer.exception_code) for answer in refused] == [
        (function, 3) for function in (5, 15, 6, 16, 22, 23)
    ]
    assert plc.writes == [] and plc.get(HOLDING, 0, 5) == [40, 2, 3, 0x86A0, 1]
    assert (rig.guard.values["speed"], rig.guard.recorder.violation_count) == (20, 6)


def test_mbpoll(any_rig):
    def mbpoll(table, address, *values):
        if any_rig.program_port:
            where = "-m", "rtu", "-b", "115200", "-P", "none", any_rig.program_port
        else:
            where = "-p", any_rig.adapter.listen.port, "127.0.0.1"
        words = require_tool("mbpoll"), "-1", "-0", "-o", 10, "-a", UNIT, "-t", table, "-r", address
        done = subprocess.run(list(map(str, (*words, *where, *values))), capture_output=True, text=True)
        return done.returncode, " ".join((done.stdout + done.stderr).split())

    any_rig.sense(heat=85)
    assert "[0]: 850" in mbpoll(3, 0)[1]
    assert [mbpoll(0, 1, 1)[0], mbpoll(0, 0, 0, 0)[0], mbpoll(4, 0, 8)[0], mbpoll(4, 0, 6, 2)[0]] == [0] * 4
    for arguments, cause in [((0, 0, 1), "value"), ((4, 0, 2, 6), "value"), ((4, 10, 1), "address")]:
        status, said = mbpoll(*arguments)
        assert status == 1 and f"Illegal data {cause}" in said
    assert any_rig.plc.writes == [(5, 1), (15, 0), (6, 0), (16, 0)]
    assert any_rig.plc.get(HOLDING, 0, 2) == [6, 2]


REFUSED = {
    "a read beyond the list": ("03 000a 0003", 2),
    "a read past the last address": ("03 ffff 0002", 2),
    "another table": ("02 0001 0001", 2),
    "a write to what may only be read": ("06 000a 0001", 2),
    "a write that runs on": ("0f 0000 0003 01 00", 2),
    "half of a long value": ("10 0002 0002 04 0001 0001", 2),
    "the second half alone": ("06 0004 0000", 2),
    "a mask on a part of a command": ("16 0002 0000 0001", 2),
    "a good write with a bad read": ("17 000c 0001 0000 0001 02 0000", 2),
    "a number with a neighbour that is too fast": ("06 0000 03e9", 3),
    "a number that is no mode": ("06 0001 0001", 3),
    "an argument out of its range": ("10 0002 0003 06 0004 0001 0000", 3),
    "not the command's value": ("05 0004 0000", 3),
    "a coil that is neither on nor off": ("05 0001 0001", 3),
    "no count": ("03 0000 0000", 3),
    "no coils": ("0f 0000 0000 00", 3),
    "too many": ("03 0000 007e", 3),
    "cut short": ("06 0000 00", 3),
    "only the function": ("10", 3),
    "a byte too many": ("06 0000 0002 00", 3),
    "a second write inside the frame": ("05 0001 0000 05 0001 ff00", 3),
    "more coils than bytes": ("0f 0000 0009 01 00", 3),
    "more bytes than registers": ("10 0000 0001 04 0002 0006", 3),
    "a wrong byte count": ("10 0000 0002 02 0002 0002", 3),
    "a wrong byte count in 23": ("17 0000 0001 0000 0001 04 0002", 3),
    "restart": ("08 0001 ff00", 1),
    "listen only": ("08 0004 0000", 1),
    "write a file": ("15 09 06 0001 0000 0001 1234", 1),
    "a maker's own function": ("5a 00 41 ff 00", 1),
    "an exception as a request": ("85 03", 1),
}


def test_what_is_not_mapped_or_malformed_is_refused_and_never_reaches_the_device(rig):
    sock = rig.socket()
    for name, (pdu, code) in REFUSED.items():
        sock.sendall(framed(pdu))
        assert answer_on(sock) == framed(f"{int(pdu[:2], 16) | 0x80:02x} {code:02x}"), name
    assert set(rig.plc.requests) == {(1, 0), (3, 0), (4, 0)}
    assert rig.guard.recorder.violation_count == len(REFUSED)


def test_what_is_mapped_or_listed_may_be_read(rig):
    rig.plc.set(HOLDING, 10, [5, 6, 7, 8])
    client = rig.client()
    assert client.read_holding_registers(10, count=2, **AT).registers == [5, 6]
    assert client.read_holding_registers(0, count=5, **AT).registers == [0] * 5
    assert not client.read_discrete_inputs(0, **AT).isError()
    rig.sense(heat=-12)


def test_over_tcp_units_0_and_255_are_the_device_and_another_is_refused(rig):
    sock = rig.socket()
    for unit, answer in [(1, "85 0a"), (0, "05 0001 ff00"), (255, "05 0001 ff00")]:
        assert rig.plc.get(COILS, 1) == [unit == 255]
        sock.sendall(framed("05 0001 ff00", unit))
        assert answer_on(sock) == framed(answer, unit)


def test_a_number_between_two_whole_ones_passes_as_it_is_if_both_would(rig):
    assert not rig.client().write_register(0, 999, **AT).isError()
    rig.sense(heat=21)
    rig.sense(heat=22)
    assert rig.plc.get(HOLDING, 0) == [999]


@pytest.mark.parametrize("pause", [0, 0.005, 0.02])
def test_on_a_shared_line_a_request_right_after_another_units_answer_is_answered(tmp_path, pause):
    fan_on = Frame(UNIT, bytes.fromhex("05 0001 ff00")).for_rtu()
    with Rig(tmp_path, ["program"]) as rig, serial.Serial(rig.program_port, timeout=20) as line:
        for pdu in ("03 0000 0002", "03 04 0001 0002"):
            line.write(Frame(1, bytes.fromhex(pdu)).for_rtu())
            time.sleep(pause)
        line.write(fan_on)
        assert line.read(8) == fan_on


def test_on_a_serial_line_only_whole_frames_for_our_unit_are_answered(tmp_path):
    fan_on, broadcast = bytes.fromhex("07 05 0001 ff00 dd9c"), bytes.fromhex("00 05 0001 ff00 dc2b")
    for_unit_1, unknown = bytes.fromhex("01 05 0001 ff00 ddfa"), bytes.fromhex("07 41 c3b0")
    with Rig(tmp_path, ["program"]) as rig, serial.Serial(rig.program_port, timeout=20) as line:
        line.write(for_unit_1 + broadcast)
        eventually(lambda: rig.guard.recorder.violation_count)
        line.write(unknown)
        assert line.read(5)[:3] == bytes.fromhex("07 c1 01")
        assert rig.plc.writes == [] and rig.guard.recorder.violation_count == 2

        # Bytes that follow damage without a pause are lost with it, so a master asks again.
        line.timeout = 0.2
        line.write(fan_on[:-1] + b"\0" + fan_on)
        assert line.read(1) == b"" and rig.plc.writes == []
        assert eventually(lambda: line.write(fan_on) and line.read(8)) == fan_on


def test_split_and_joined_frames(rig):
    requests = [
        framed(pdu, transaction=n) for n, pdu in enumerate(["05 0001 ff00", "06 0000 7fff", "01 0000 0002"])
    ]
    answers = [requests[0], framed("86 03", transaction=1), framed("01 01 02", transaction=2)]
    stream, sock, witness = b"".join(requests), rig.socket(), rig.socket()
    for cut in range(len(stream)):
        sock.sendall(stream[:cut])
        # Once this is answered, the guard has read the first part on its own.
        witness.sendall(framed("41"))
        answer_on(witness)
        sock.sendall(stream[cut:])
        assert [answer_on(sock) for _ in answers] == answers
    sock.sendall(stream + stream[:5])
    sock.shutdown(socket.SHUT_WR)
    assert [answer_on(sock) for _ in range(4)] == [*answers, b""]


@pytest.mark.parametrize("header", ["0001 0000 0000", "0001 0000 0001", "0001 0000 00ff", "0001 0001 0006"])
def test_a_wrong_header_ends_that_connection_alone(rig, header):
    sock, other = rig.socket(), rig.socket()
    sock.sendall(bytes.fromhex(header + "07 05 0001 ff00") + framed("05 0001 ff00"))
    assert answer_on(sock) == b"" and rig.plc.writes == []
    other.sendall(framed("05 0001 ff00"))
    assert answer_on(other) == framed("05 0001 ff00")


def test_clients_share_one_state_and_idle_connections_cannot_lock_one_out(rig):
    first, second = rig.client(), rig.client()
    assert [c.write_registers(2, [1, 5, 0], **AT).isError() for c in (first, second, first)] == [
        False,
        False,
        True,
    ]
    idle = [rig.socket() for _ in range(MAX_CONNECTIONS)]
    assert answer_on(idle[0]) == b""
    assert not rig.client().write_coil(4, True, **AT).isError()
    assert not first.write_registers(2, [1, 5, 0], **AT).isError()


def test_no_request_of_a_flood_gets_between_a_reading_and_its_reflex(rig):
    assert not rig.client().write_coil(0, True, **AT).isError()
    flood = b"".join(map(framed, ["05 0001 ff00", "03 000a 0002", "06 0000 7fff", "41"])) * 1000
    senders = [threading.Thread(target=rig.socket().sendall, args=[flood]) for _ in range(8)]
    for sender in senders:
        sender.start()
    eventually(lambda: rig.plc.requests.count((5, 1)) > 16)

    def mark_the_reading(answer):
        if answer[7:11] == bytes.fromhex("04 04 03b6"):
            rig.plc.requests.append("hot")
        return answer

    rig.plc.distort = mark_the_reading
    rig.plc.set(INPUTS, 0, [0x03B6])
    eventually(lambda: rig.plc.get(COILS, 0) == [0])
    assert rig.plc.requests[rig.plc.requests.index("hot") + 1] == (5, 0)
    assert rig.plc.requests.count((5, 1)) < 8000, "the flood was over"
    for sender in senders:
        sender.join()
