"""The TXT guard when it fails itself, when the TXT is away, and when counters or programs misbehave."""

import contextlib
import socket
import threading
from unittest.mock import Mock

import pytest

from drivers.motion.signals import Inputs, Ports
from guards.txt import link, programs
from guards.txt.axis import Axis
from guards.txt.migration import move_load_into_record
from hil.bench.txt_guard import online
from tests.guards.txt.test_rules import DELIVERED, guarded, play, reset
from tests.guards.txt.test_wire import start, until  # noqa: F401
from tests.support.tools import eventually
from warehouse.config.driver import DriverConfig
from warehouse.site import Site
from warehouse.txt.extras import Extras
from warehouse.txt.wire import Kind
from warehouse.wiring import Motor


@pytest.fixture
def rig(start):  # noqa: F811
    return start(link_timeout_seconds=0.5)


@pytest.mark.parametrize("step", ["cycle", "exchange"])
def test_an_error_in_the_guard_itself_latches_and_stops_the_motors(rig, monkeypatch, step):
    mediator, errors = rig.adapter._mediator, [ZeroDivisionError()]
    working = getattr(mediator, step)

    def fail_once(*values):
        if errors:
            raise errors.pop()
        return working(*values)

    with online(rig.address) as client, contextlib.suppress(ConnectionError):
        until(lambda: rig.driven, client)
        monkeypatch.setattr(mediator, step, fail_once)
        client.sendall(Kind.EXCHANGE.to_bytes(4, "little") + bytes(56))
        assert eventually(lambda: rig.guard.latch).cause == "attestor"
    eventually(lambda: not rig.driven)


def test_a_guard_that_is_held_up_lets_go_of_the_txt(rig, monkeypatch):
    monkeypatch.setattr(link, "_SECOND_LOOK_SECONDS", 0.01)
    connection, release = rig.adapter._link.connection, threading.Event()
    rig.loop.call_soon_threadsafe(release.wait)
    eventually(connection.ended.is_set)
    release.set()
    assert "the guard itself was held up" in eventually(lambda: rig.guard.latch).reason


def test_the_same_trouble_is_logged_once_and_each_connection_is_recorded_afresh(rig, caplog):
    observer = rig.adapter._observer = Mock()
    for _ in range(2):
        rig.loop.call_soon_threadsafe(lambda: [rig.adapter._link_lost("it has gone") for _ in range(2)])
        eventually(lambda: observer.begin.called and observer.cycle.call_count > 3)
    assert 1 <= caplog.messages.count("it has gone") <= 2


def test_i2c_is_refused_and_has_one_connection(rig):
    address = rig.address.host, rig.address.port + 2
    with socket.create_connection(address, 20) as first, socket.create_connection(address, 20) as second:
        assert first.recv(1) == b""
        second.sendall(b"read")
        assert second.recv(1) == b"" and "I2C" in rig.journal.reasons[0]


def test_a_program_that_does_not_read_is_sent_away():
    owner, transport = programs.Programs(Mock(), None, Extras(), 0), Mock(is_closing=lambda: False)
    program = programs._Program(owner)
    program.connection_made(transport)
    program._next_turn = Mock()
    program.buffer_updated(4)
    assert not transport.write.called
    program.pause_writing()
    assert transport.abort.called and owner.current is None and owner.mediator.stop_online.called


def test_a_counter_that_restarts_in_a_move_loses_the_position_and_a_stray_pulse_widens_it():
    axis = Axis(Motor.X, Ports(Inputs((0,) * 8, (0,) * 4, (0,) * 4)), DriverConfig())
    axis.between, axis._count = (500, 500), 1
    axis.move(-512, 100, 10)
    assert axis.between == (499, 501)
    for count in (10, 20, 3):
        axis.sense(count, False, 0.01)
    assert axis.between is None


def test_an_operators_word_does_not_clear_a_belt_on_which_a_barrier_sees_a_container():
    target = play(guarded(), DELIVERED)
    target.guard.stop("a person")
    reset(target, "restocked")
    assert target.mediator.crane.belt.holds == "outer"


def test_a_folder_without_a_journal_has_nothing_to_migrate(tmp_path):
    move_load_into_record(Site(tmp_path))
    assert list(tmp_path.iterdir()) == []
