"""Serial ports that fail, masters that go away, and what a watching guard cannot judge."""

import asyncio
import contextlib
import os
import socket
import struct
import termios
from unittest.mock import Mock

import pytest
import serial
from pymodbus.constants import ExcCodes

from attestation.client import AttestorClient
from attestation.errors import BadInput
from attestation.guard.core import NO_RULES
from attestation.guard.server import guarding
from attestation.journal.recorder import Recorder
from attestation.language import Array, Bool, Builder, Enum, Int, Parameter
from attestation.net import rpc
from attestation.net.address import TcpAddress
from guards.modbus import pdus, programs, scheduler
from guards.modbus.adapter import ModbusAdapter
from guards.modbus.answers import FORGET_SECONDS, Owed
from guards.modbus.frames import Frame, RtuReader
from guards.modbus.points import Point, Span, Table
from guards.modbus.serial_line import SerialLine, SerialPort
from tests.guards.modbus.rig import (
    ANY_PORT,
    AT,
    COILS,
    HERE,
    MAP,
    MIXER,
    UNIT,
    Rig,
    cable,
    framed,
    hurried,
    map_of,
)
from tests.guards.modbus.test_plants import COMMANDS, HEAD, feeds, plant
from tests.guards.modbus.test_readers import TEXT
from tests.support.tools import eventually
from warehouse.site import Site

READ = pdus.reading(Span(Table.COIL, 0, 1))


def test_a_request_that_a_unit_has_ignored_for_a_minute_is_forgotten():
    owed = Owed()
    owed.asked(READ, 0)
    assert owed.probe_before(READ, FORGET_SECONDS) and not owed.probe_before(READ, FORGET_SECONDS + 1)


def test_what_a_map_cannot_do(tmp_path):
    p = Builder("Odd")
    p.variable("row", Array(Bool(), 2), initial=False)
    p.allow(p.command("Nothing"))
    with pytest.raises(BadInput, match="only truth values, integers and enums"):
        map_of(tmp_path, HEAD + "variables.row.coil = 0", p.build())
    with pytest.raises(BadInput, match="poll_ms must be at most half"):
        map_of(tmp_path, TEXT.replace("poll_ms = 20", "poll_ms = 9000"), hurried(max_age_ms=1000))
    with pytest.raises(BadInput, match="on a serial line, each unit must be from 1"):
        ModbusAdapter(
            MIXER, HERE, map_of(tmp_path, TEXT.replace("= 7", "= 0"), MIXER), ANY_PORT, SerialPort("x")
        )
    p, kind = Builder("Mode"), Enum("Gear", ["low", "high"])
    gear, wanted = p.variable("gear", kind, initial="low"), Parameter("wanted", kind)
    p.allow(Shift := p.command("Shift", wanted, effect=gear.becomes(wanted)))
    p.safe_action(Shift(gear))
    with pytest.raises(BadInput, match="the guard may have to send it"):
        map_of(tmp_path, HEAD + "commands.Shift = { coil = 0, values = { low = 0, high = 2 } }", p.build())
    assert Point(Table.INPUT_REGISTER, 0, Int(0, 9), "float32").ends[1] > 10**38


def test_a_port_that_cannot_be_used_is_explained(tmp_path, monkeypatch):
    async def listen(path):
        async with programs.listening(SerialPort(path), [1], None):
            pass

    (tmp_path / "file").touch()
    with pytest.raises(BadInput, match="not a serial port"):
        asyncio.run(listen(str(tmp_path / "file")))

    def refuse(*_, **__):
        raise termios.error

    monkeypatch.setattr(serial, "Serial", refuse)
    with pytest.raises(BadInput, match="does not take this baud rate"):
        asyncio.run(listen("/dev/ttyS9"))


@pytest.mark.parametrize("outcome", [lambda *_: 1, lambda *_: os.close(-1)], ids=["full", "broken"])
def test_a_port_that_takes_no_frame_is_lost(tmp_path, monkeypatch, outcome):
    async def send(path):
        lost = asyncio.get_running_loop().create_future()
        line = SerialLine(SerialPort(path), RtuReader(0.002), print, lost.set_result)
        with monkeypatch.context() as patch:
            patch.setattr(os, "write", outcome)
            line.send(Frame(1, b"\1"))
            cause = await lost
        line.close()
        return cause

    with cable(tmp_path, "line") as ends:
        assert asyncio.run(send(ends[0])) in ("the port takes no more bytes", "Bad file descriptor")


def test_the_masters_port_is_opened_again_when_it_is_back(tmp_path, monkeypatch):
    class Host:
        def programs_changed(self, count):
            counts.append(count)

    async def unplug_and_plug():
        with contextlib.ExitStack() as first:
            async with programs.listening(
                SerialPort(first.enter_context(cable(tmp_path, "a"))[0]), [1], Host()
            ):
                first.close()
                await asyncio.to_thread(eventually, lambda: counts == [1, 0])
                await asyncio.sleep(0.05)
                with cable(tmp_path, "a"):
                    await asyncio.to_thread(eventually, lambda: counts == [1, 0, 1])

    counts = []
    monkeypatch.setattr(programs, "_REOPEN_SECONDS", 0.01)
    asyncio.run(unplug_and_plug())
    assert counts[:3] == [1, 0, 1]


def test_a_master_that_does_not_read_is_not_served_until_it_does():
    async def clog():
        host, transport = Mock(), Mock(is_closing=lambda: False, get_extra_info=lambda _: None)
        program = programs._TcpProgram(host, set())
        program.connection_made(transport)
        program.pause_writing()
        program.unread += framed("41") * 1000
        program.on_bytes()
        assert transport.pause_reading.called and not host.requested.called
        program.resume_writing()
        assert host.requested.call_count == 1

    asyncio.run(clog())


def test_the_write_of_a_master_that_has_gone_while_it_waited_is_not_sent(tmp_path):
    with Rig(tmp_path) as rig:
        slow, gone = rig.socket(), rig.socket()
        rig.plc.distort = lambda data: b"" if data[7] == 2 else data
        slow.sendall(framed("02 0000 0001"))
        eventually(lambda: (2, 0) in rig.plc.requests)
        gone.sendall(framed("05 0001 ff00"))
        eventually(lambda: rig.adapter.scheduler._waiting)
        for sock in (gone, slow):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            sock.close()
        rig.sense(heat=33)
        assert not rig.client().read_coils(0, **AT).isError() and rig.plc.writes == []


def test_a_masked_write_whose_register_cannot_be_read_is_not_sent(tmp_path):
    with plant(tmp_path, COMMANDS + "[[writable]]\nholding_registers = 5") as rig:
        rig.plc.action = lambda function, address, _: ExcCodes.DEVICE_BUSY if address == 5 else None
        assert rig.client().mask_write_register(address=5, and_mask=0, or_mask=1, **AT).exception_code == 6
        assert rig.plc.writes == []


def test_a_watching_guard_needs_no_map_and_keeps_silent_for_a_unit_beside_it(tmp_path, monkeypatch):
    monkeypatch.setattr(scheduler, "WATCHED_SECONDS", 0.3)
    with Rig(tmp_path, ["program"], protocol=NO_RULES, text="", watching=True) as rig:
        rig.plc.distort = lambda data: data if data[6] == UNIT else b""
        with serial.Serial(rig.program_port, timeout=1) as line:
            line.write(Frame(8, bytes.fromhex("01 0000 0001")).for_rtu())
            assert line.read(1) == b""
        assert not rig.client().write_coil(3, True, **AT).isError() and rig.plc.get(COILS, 3) == [1]
        assert rig.guard.recorder.violation_count == 0


def test_a_watching_guard_passes_what_it_cannot_judge(tmp_path):
    text = HEAD + COMMANDS.replace("register = 0", "register = 0, scale = 0.5")
    with Rig(tmp_path, protocol=feeds(), text=text, watching=True) as rig:
        client = rig.client()
        assert not client.write_register(0, 1445, **AT).isError() and rig.guard.recorder.violation_count
        rig.guard.is_online, rig.adapter.scheduler.poller.due = False, float("inf")
        rig.plc.action = lambda function, *_: ExcCodes.DEVICE_BUSY if function < 5 else None
        rig._run(asyncio.sleep(0.05))
        rig.guard.is_online = False
        assert not client.write_register(0, 7, **AT).isError() and rig.plc.writes == [(6, 0)] * 2


def test_a_backlog_that_ends_with_a_whole_frame_does_not_end_the_reading(tmp_path):
    with Rig(tmp_path) as rig:
        sock = rig.socket()
        sock.sendall(framed("41") * 3000)
        assert sock.makefile("rb").read(9 * 3000) == framed("c1 01") * 3000


def test_a_device_that_is_not_there_is_named_to_the_operator(tmp_path):
    async def ask():
        with socket.create_server(("127.0.0.1", 0)) as closed:
            nowhere = TcpAddress(*closed.getsockname())
        adapter, site = ModbusAdapter(MIXER, HERE, MAP, ANY_PORT, nowhere), Site(tmp_path)
        assert not adapter.awaits_answer()
        async with guarding(MIXER, Recorder(MIXER), adapter, site.listener("operator")):
            adapter.hang_up("there is nothing to hang up")
            with contextlib.closing(
                AttestorClient(site.dialler("requests"), site.dialler("operator"))
            ) as client:
                return (await client.status()).details["trouble"], adapter.awaits_answer()

    trouble, awaits_answer = rpc.run(ask())
    assert "cannot reach the device" in trouble and not awaits_answer
