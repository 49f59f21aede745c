"""ftrobopy's pitfalls, against a TXT that misbehaves on purpose."""

import asyncio
import contextlib
import socket
import struct
import subprocess
import sys
import threading
import time
from unittest.mock import Mock

import pytest
import serial

from attestation.errors import BadInput
from attestation.net.address import TcpAddress
from drivers.motion.signals import Order, Outputs
from drivers.txt.backend import TxtBackend
from drivers.txt.connection import Connection, LinkDown
from drivers.txt.stop_line import StopLine
from tests.sim.emulator import emulated_txt
from tests.support.tools import eventually
from warehouse.config.driver import DriverConfig
from warehouse.learned import NOTHING
from warehouse.txt.firmware import Txt

STATUS = struct.pack("<I16sI", 0xBAC9723E, b"TXT", 0x04060600)
EXCHANGE = struct.pack("<I76x", 0x4EEFAC41)
HANDSHAKE = [STATUS, struct.pack("<I", 0xCA689F75), struct.pack("<I", 0x9689A68C)]


@contextlib.contextmanager
def scripted_txt(replies, *, i2c=True, hang_up=False, delay=0):
    """Sends one of `replies` for each request, and then falls silent."""

    def serve():
        peer = stack.enter_context(server.accept()[0])
        for reply in replies:
            peer.recv(512)
            time.sleep(delay)
            peer.sendall(reply)
        if hang_up:
            peer.shutdown(socket.SHUT_WR)

    with contextlib.ExitStack() as stack:
        while True:
            server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            port, second = server.getsockname()[1], stack.enter_context(socket.socket())
            with contextlib.suppress(OSError, OverflowError):
                second.bind(("127.0.0.1", port + 2))
                break
        if i2c:
            second.listen()
        threading.Thread(target=serve, daemon=True).start()
        yield TcpAddress("127.0.0.1", port)


@pytest.mark.parametrize(
    "last, hang_up, cause",
    [
        ([], False, "no answer within 0.4 s"),
        ([EXCHANGE[:30]], False, "no answer within 0.4 s"),
        ([EXCHANGE[:30]], True, "closed the connection"),
        ([bytes(80)], False, "not a TXT's"),
        ([EXCHANGE + b"more"], False, "not a TXT's"),
    ],
)
def test_every_way_of_losing_the_link_is_reported_and_nothing_is_printed(capfd, last, hang_up, cause):
    seen = []
    connection = Connection(lambda _: None, lambda inputs: seen.append(inputs) or Outputs())
    with scripted_txt([*HANDSHAKE, EXCHANGE, EXCHANGE, *last], hang_up=hang_up) as address:
        connection.open(address, DriverConfig().link_timeout_seconds)
        assert connection.ended.wait(30)
        connection.close()
    assert (cause in connection.cause, len(seen)) == (True, 2)
    assert capfd.readouterr().out == ""


def test_our_own_pause_is_not_taken_for_a_dead_link():
    connection = Connection(lambda _: time.sleep(0.3), lambda inputs: seen.append(inputs) or Outputs())
    seen = []
    with scripted_txt([*HANDSHAKE, *[EXCHANGE] * 3], hang_up=True) as address:
        connection.open(address, 0.25)
        assert connection.ended.wait(30)
        connection.close()
    assert "closed the connection" in connection.cause
    assert [inputs.seconds >= 0.3 for inputs in seen] == [True] * 3


@pytest.mark.parametrize(
    "replies, i2c, cause",
    [
        ([b"HTTP/1.1 400 Bad Request\r\n\r\n"], True, "not a TXT's"),
        ([], True, "took the connection, but gave no answer.*restart ftrobopy_server"),
        ([STATUS[:-4] + bytes(4)], True, "name or version"),
        ([*HANDSHAKE, EXCHANGE], False, "needs port"),
    ],
)
def test_what_is_no_working_txt_is_refused(replies, i2c, cause):
    connection = Connection(lambda _: None, lambda _: Outputs())
    with scripted_txt(replies, i2c=i2c) as address, pytest.raises(LinkDown, match=cause):
        connection.open(address, 0.4)
    connection.close()


def test_the_link_delay_is_right_from_the_first_exchange():
    connection = Connection(lambda _: None, lambda _: Outputs())
    with scripted_txt([*HANDSHAKE, EXCHANGE], hang_up=True, delay=0.15) as address:
        connection.open(address, 10)
        assert connection.ended.wait(30)
        connection.close()
    assert connection.exchange_seconds >= 0.15


BELT_ON = Outputs(speeds=(512, 0, 0, 0))


@pytest.mark.parametrize("late", [False, True])
def test_we_part_with_stop_online_even_after_a_late_reply(late):
    """A first TXT, whose motors nothing else would stop."""
    connection = Connection(lambda _: time.sleep(0.002), lambda _: BELT_ON)
    with emulated_txt() as (address, shared):
        with shared as machine:
            txt = machine.txt
        connection.open(address, 0.2 if late else 10)
        eventually(lambda: any(txt.outputs()))
        if late:
            with shared:
                machine.inject("silent_link")
            assert connection.ended.wait(30)
        connection.close()
        with shared:
            machine.clear_faults()
        eventually(lambda: not txt.online and not any(txt.outputs()))


KILLED = """
import sys, threading
from attestation.net.address import parse_host_and_port
from drivers.motion.signals import Outputs
from drivers.txt.connection import Connection

answers = iter([Outputs(speeds=(512, 0, 0, 0))])
cycle = lambda _: next(answers, None) or print(flush=True) or threading.Event().wait()
Connection(lambda _: None, cycle).open(parse_host_and_port(sys.argv[1]), 10)
threading.Event().wait()
"""


def test_a_killed_driver_frees_a_txt_4():
    """It is killed between two exchanges. With a reply unread, any socket would send a reset."""
    with emulated_txt() as (address, shared):
        with shared as machine:
            machine.inject("txt4_hang")
        with subprocess.Popen([sys.executable, "-c", KILLED, str(address)], stdout=subprocess.PIPE) as driver:
            driver.stdout.readline()
            assert any(machine.txt.outputs())
            driver.kill()
        eventually(lambda: machine.hung or not any(machine.txt.outputs()))
        assert not machine.hung


def test_a_cut_stop_line_drops_dtr_again_when_another_program_has_raised_it(monkeypatch):
    port = serial.serial_for_url("loop://", do_not_open=True, timeout=0)
    monkeypatch.setattr(serial, "serial_for_url", lambda *_, **__: port)
    line = StopLine("loop://", lambda: None)
    line.start()
    eventually(lambda: line.trouble is None)
    port.dtr = True
    eventually(lambda: not port.dtr)
    line.enable()
    eventually(lambda: line.powered and port.dtr)
    line.close()


@pytest.mark.parametrize(
    "keys, reason",
    [
        ({}, "no TXT is configured"),
        ({"txt": "auto:65000"}, "does not search"),
        ({"txt": "127.0.0.1:1", "safety_line": "nonsense://x"}, "safety_line"),
    ],
)
def test_a_configuration_that_cannot_work_is_refused_before_any_dial(keys, reason):
    with pytest.raises(BadInput, match=reason):
        TxtBackend(DriverConfig(**keys))


def test_a_stop_is_not_confirmed_by_a_txt_that_answers_and_does_not_obey(monkeypatch):
    async def test(backend, shared):
        def is_driven():
            with shared as machine:
                return any(machine.txt.outputs())

        running = asyncio.create_task(backend.run(Mock(learned=NOTHING, fault=None)))
        await asyncio.to_thread(eventually, lambda: not backend.offline)
        jog = asyncio.create_task(backend.execute(Order("jog", part="belt", amount=3000)))
        await asyncio.to_thread(eventually, is_driven)
        with monkeypatch.context() as patch:
            patch.setattr(Txt, "accept", lambda *_: None)
            backend.stop()
            stopped = asyncio.create_task(backend.stopped())
            await asyncio.wait([stopped], timeout=0.3)
            assert (stopped.done(), is_driven()) == (False, True)
        await stopped
        assert not is_driven()
        for task in (jog, running):
            task.cancel()
        await asyncio.wait([jog, running])

    with emulated_txt(speed=1) as (address, shared):
        asyncio.run(test(TxtBackend(DriverConfig(txt=str(address))), shared))
