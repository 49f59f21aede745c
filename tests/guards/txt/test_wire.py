"""The guard on its sockets, between real clients and the emulated TXT."""

import asyncio
import contextlib
import socket
import struct
import threading
import time
from random import Random

import ftrobopy
import pytest

from attestation.guard.server import guarding
from attestation.net.address import TcpAddress
from drivers.record import Record
from guards.txt.adapter import TxtAdapter
from hil.bench.txt_guard import ask, online
from hil.guarded import GuardedMachine, Reasons
from sim.machine import Machine
from sim.stop_line import StopLine
from tests.guards.txt.vendor import Warehouse
from tests.sim.emulator import emulated_txt
from tests.sim.test_wire import OFFICIAL
from tests.support.tools import eventually
from warehouse.config.driver import DriverConfig
from warehouse.txt.listeners import txt_listeners
from warehouse.txt.wire import MESSAGES, Kind, ProtocolError, Session, take_request
from warehouse.vocabulary import BAYS

BELT_ON = struct.pack("<h", 512)


class Rig:
    """The guard has an event loop on a thread of its own. Its protocol's proof is another test's."""

    def __init__(self, txt, shared, record, driver):
        self.shared, self.journal, self.address = shared, Reasons(), None
        with shared as machine:
            self.machine = machine
        config = DriverConfig(**{"link_timeout_seconds": 3} | driver)
        listen = TcpAddress("127.0.0.1", 0)
        self.adapter = TxtAdapter(listen, txt, record, config, self._listens)
        self.thread = threading.Thread(target=asyncio.run, args=[self._serve()])
        self.thread.start()

    def _listens(self, address):
        self.address = address

    async def _serve(self):
        self.loop, self.ending = asyncio.get_running_loop(), asyncio.Event()
        async with guarding(self.adapter.protocol, self.journal, self.adapter) as self.guard:
            await self.ending.wait()

    def end(self):
        if self.thread.is_alive():
            self.loop.call_soon_threadsafe(self.ending.set)
            self.thread.join()

    @property
    def driven(self):
        return any(self.machine.txt.outputs())

    def inject(self, *args, **parameters):
        with self.shared as machine:
            machine.inject(*args, **parameters)


@pytest.fixture
def start(tmp_path):
    with contextlib.ExitStack() as stack:

        def start(sim=(), **driver):
            rig = Rig(
                *stack.enter_context(emulated_txt(**dict(sim))),
                stack.enter_context(Record.open(tmp_path)),
                driver,
            )
            stack.callback(rig.end)
            eventually(lambda: rig.address)
            return rig

        yield start


def is_sent_away(address, data=b""):
    try:
        with socket.create_connection((address.host, address.port), 30) as client:
            client.sendall(data)
            return client.recv(1) == b""
    except ConnectionResetError:
        return True


def until(condition, client, body=BELT_ON):
    return eventually(lambda: ask(client, Kind.EXCHANGE, body) and condition())


@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("bays", "sim"),
    [
        (BAYS[2:3], {"fork_seconds": 1.0, "fork_release_seconds": 0.1}),
        pytest.param(BAYS, {}, marks=pytest.mark.campaign),
    ],
    ids=["one bay", "all bays"],
)
def test_nothing_of_the_vendors_sequence_on_ftrobopy_is_withheld(start, bays, sim):
    rig = start(sim, cycle_seconds=0)
    program = Warehouse(rig.address, update_interval=0)
    program.run(program.home())
    for bay in bays:
        program.run(program.job(bay))
    program.txt.stopOnline()
    assert (rig.journal.reasons, rig.journal.lifts, rig.guard.latch) == ([], 2 * len(bays), None)
    assert (rig.machine.status().incidents, rig.machine.status().vacant) == ((), ())


def test_the_compressed_exchange_works_and_an_extension_stays_off(start):
    rig = start(cycle_seconds=0)
    with online(rig.address) as client:
        client.sendall(bytes.fromhex(OFFICIAL[0][0]))
        client.recv(512)
        eventually(
            lambda: (
                client.send(bytes.fromhex(OFFICIAL[1][0]))
                and client.recv(512)
                and rig.machine.plant.x.position > 20
            )
        )
        ask(client, Kind.STOP_ONLINE)
        txt = ftrobopy.ftrobopy(rig.address.host, rig.address.port, use_extension=True)
    txt.motor(1, ext=txt.C_EXT_SLAVE).setSpeed(512)
    assert "extension" in eventually(lambda: rig.journal.reasons)[0]
    txt.stopOnline()


def test_an_extension_runs_if_that_is_allowed_and_a_stop_switches_it_off(start):
    rig = start(unguarded_extension=True)
    extras = rig.machine.extras
    extras.extension_inputs = (0, 1, *[0] * 50)
    txt = ftrobopy.ftrobopy(rig.address.host, rig.address.port, use_extension=True)
    switch, pump, x = txt.input(2, ext=1), txt.output(7, ext=1), txt.motor(2)
    pump.setLevel(512)
    x.setSpeed(-512)
    for steps in (7, 2):
        txt.SyncDataBegin()
        for _ in range(steps):
            x.setDistance(30)
        txt.SyncDataEnd()
        eventually(lambda steps=steps: rig.machine.plant.x.position > (30 if steps == 7 else 60))
    eventually(lambda: extras.asked[6] == 512 and switch.state() == 1)
    assert not extras.setups[1].is_motor[3] and rig.journal.reasons == []

    rig.loop.call_soon_threadsafe(rig.guard.stop, "a person")
    eventually(lambda: rig.guard.safe_action == "done")
    assert extras.asked[6] == 0
    rig.loop.call_soon_threadsafe(rig.guard.reset, lambda: True, print)
    eventually(lambda: not rig.guard.latch)
    txt.output(8, ext=1).setLevel(300)
    assert eventually(lambda: extras.asked[7] and extras.asked)[6:8] == [0, 300]
    txt.stopOnline()
    eventually(lambda: not any(extras.asked[:8]))


def test_a_program_gets_the_txts_other_inputs_and_goes_on_without_a_camera(start):
    rig = start()
    txt = ftrobopy.ftrobopy(rig.address.host, rig.address.port)
    txt.startCameraOnline()
    trail = txt.trailfollower(2)
    with rig.shared as machine:
        machine.extras.free_inputs, machine.extras.counter_levels = (900, 0), (1, 0, 1, 0)
        machine.txt.sense((machine.plant.contacts(), (5, 0, 7, 0)))
    eventually(lambda: trail.state() and txt.getCurrentCounterValue()[:4] == [5, 0, 7, 0])
    assert txt.getCurrentCounterInput()[:4] == [1, 0, 1, 0]
    eventually(lambda: machine.extras.setups[0].input_modes[:3] == ((1, 1), (0, 1), (1, 1)))
    txt.stopCameraOnline()
    txt.stopOnline()
    assert (rig.journal.reasons, rig.guard.latch) == ([], None)


def test_a_program_may_connect_again_at_once_and_exchange_once_more_after_it_has_parted(start):
    rig = start()
    for _ in range(10):
        socket.create_connection((rig.address.host, rig.address.port)).close()
        with online(rig.address) as client:
            for kind in (Kind.EXCHANGE, Kind.STOP_ONLINE, Kind.EXCHANGE):
                ask(client, kind)
    assert (rig.journal.reasons, rig.guard.latch) == ([], None)


def test_a_program_with_no_sleep_gets_one_answer_for_each_cycle_of_the_txt(start):
    rig = start()
    with online(rig.address) as client:
        before = rig.machine.plant.cycles
        for _ in range(30):
            ask(client, Kind.EXCHANGE)
        assert rig.machine.plant.cycles - before >= 28


def test_one_program_at_a_time_and_its_motors_stop_when_it_is_gone_or_silent(start):
    rig = start()
    with online(rig.address) as first:
        until(lambda: rig.driven, first)
        assert is_sent_away(rig.address)
        until(lambda: rig.driven, first)
    eventually(lambda: not rig.driven)
    with online(rig.address) as silent:
        until(lambda: rig.driven, silent)
        eventually(lambda: not rig.driven)
        with online(rig.address) as successor:
            until(lambda: rig.driven, successor)
    assert (rig.journal.reasons, rig.guard.latch) == ([], None)


def test_a_second_program_is_not_heard_while_it_waits_to_be_sent_away(start):
    rig = start()
    with online(rig.address) as first:
        until(lambda: rig.driven, first)
        assert is_sent_away(rig.address, struct.pack("<I", Kind.STOP_ONLINE))
        until(lambda: rig.driven, first)


def test_a_guard_that_ends_stops_the_motors_and_does_not_hang_a_txt_4(start):
    rig = start()
    rig.inject("txt4_hang")
    with online(rig.address) as client:
        until(lambda: rig.driven, client)
        rig.end()
    eventually(lambda: not rig.machine.txt.online)
    assert (rig.driven, rig.machine.hung) == (False, False)


def test_a_lost_txt_latches_and_sends_the_program_away(start):
    rig = start()
    with online(rig.address) as client:
        rig.inject("txt_restart", seconds=0.1)
        with contextlib.suppress(ConnectionResetError):
            assert client.recv(1) == b""
    assert "lost the link" in eventually(lambda: rig.guard.latch).reason
    eventually(lambda: rig.guard.outlook().safe_action == "done")


class DyingRelay:
    """Its replies are 80 ms slow, and it swallows everything from the first request that has the belt off."""

    def __init__(self, txt):
        self.is_armed = False
        self.listeners = txt_listeners(TcpAddress("127.0.0.1", 0))
        self._txt, (main, self._i2c) = txt, self.listeners.__enter__()
        self.address = TcpAddress(*main.getsockname())
        threading.Thread(target=self._relay, args=[main], daemon=True).start()

    def _relay(self, main):
        main.setblocking(True)
        self.guard, self.txt = main.accept()[0], socket.create_connection((self._txt.host, self._txt.port))
        while request := self.guard.recv(512):
            if self.is_armed and request[4:8] == bytes(4):
                return
            self.txt.sendall(request)
            reply = self.txt.recv(512)
            time.sleep(0.08)
            self.guard.sendall(reply)


def test_a_stop_is_not_confirmed_by_the_answer_to_an_earlier_frame(tmp_path):
    with emulated_txt() as (txt, shared), Record.open(tmp_path) as record:
        relay = DyingRelay(txt)
        rig = Rig(relay.address, shared, record, {"link_timeout_seconds": 1})
        with online(eventually(lambda: rig.address)) as client:
            until(lambda: rig.driven, client)
            relay.is_armed = True
            rig.loop.call_soon_threadsafe(rig.guard.stop, "a person")
            eventually(lambda: rig.guard.safe_action == "done" or not rig.guard.is_online)
        assert (rig.guard.safe_action, rig.driven) == ("pending", True)
        rig.end()
        relay.listeners.__exit__(None, None, None)
        relay.txt.close()


def test_a_program_that_comes_before_the_stop_line_has_opened_waits_for_its_supply(start):
    with socket.create_server(("127.0.0.1", 0)) as port:
        rig = start(safety_line=f"rfc2217://127.0.0.1:{port.getsockname()[1]}?timeout=60")
        with online(rig.address) as client:
            until(lambda: rig.guard.has_program, client)
            assert (rig.driven, rig.guard.latch) == (False, None)
            opening = rig.loop.create_server(StopLine(rig.shared).connection, sock=port)
            asyncio.run_coroutine_threadsafe(opening, rig.loop).result()
            until(lambda: rig.driven, client)
            assert (rig.machine.dtr, rig.guard.latch) == (True, None)
        rig.end()


def test_a_stop_line_that_cannot_be_opened_latches_when_a_program_comes(start, tmp_path):
    rig = start(safety_line=str(tmp_path / "no such port"))
    with online(rig.address) as client:
        assert "is gone" in until(lambda: rig.guard.latch, client).reason
    assert rig.machine.plant.motor_cycles == 0


def test_a_flood_does_not_delay_a_reflex(start):
    """The program never lets go of the fork, and floods. Pushing for 0.5 s of plant time is a collision."""
    rig = start({"fork_seconds": 0.5, "fork_release_seconds": 0})
    with rig.shared as machine:
        machine.plant.set_pose(0, 0, 1.0)
        machine.refresh()
    frames = [struct.pack("<I8h40x", Kind.EXCHANGE, belt, 0, 0, 0, 512, 0, 0, 0) for belt in (0, 512)]
    answered = 0
    with online(rig.address) as client:
        while not rig.journal.reasons:
            client.sendall(b"".join(frames) * 50)
            answered += len(client.makefile("rb").read(100 * 80)) // 80
    assert "retracted already" in rig.journal.reasons[0]
    assert answered >= 100
    # The stop went out with the exchange after the one that showed the switch.
    assert -5 * 0.02 < rig.machine.plant.fork.position <= 0
    assert rig.machine.plant.collisions == 0


@pytest.mark.parametrize("data", [b"GET / HTTP/1.1\r\n", struct.pack("<I56x", Kind.EXCHANGE)])
def test_what_is_no_request_or_comes_too_early_ends_the_connection(start, data):
    rig = start()
    assert is_sent_away(rig.address, data)
    assert "disconnected" in eventually(lambda: rig.journal.reasons)[0]
    with online(rig.address) as client:
        until(lambda: rig.driven, client)


def damaged(random):
    """Mostly well-formed requests with any contents, some with bytes changed, dropped or added."""
    kind = random.choice([*Kind, *[Kind.EXCHANGE] * 12])
    if kind == Kind.COMPRESSED_EXCHANGE:
        frame = bytearray.fromhex(random.choice(OFFICIAL)[0])
    else:
        words = (random.choice((0, 0, 0, 1, 512, 512, random.randrange(0x10000))) for _ in range(46))
        frame = bytearray(struct.pack("<I46H", kind, *words)[: MESSAGES[kind][0]])
    if random.random() < 0.05:
        at = random.randrange(len(frame))
        frame[at : at + random.randrange(3)] = random.randbytes(random.randrange(3))
    return bytes(frame) * (random.choice((1, 1, 30)) if kind == Kind.EXCHANGE else 1)


@pytest.mark.parametrize("sessions", [150, pytest.param(3000, marks=pytest.mark.campaign)])
def test_fuzzed_bytes_end_a_session_or_are_answered_and_never_harm_the_crane(sessions):
    random, target, answered = Random(1), GuardedMachine(Machine()), 0
    for _ in range(sessions):
        session, buffer = Session(target.mediator, "TXT"), bytearray()
        stream = struct.pack("<I64x", Kind.START_ONLINE) + b"".join(damaged(random) for _ in range(20))
        with contextlib.suppress(ProtocolError):
            while stream:
                piece = random.randint(1, 200)
                buffer, stream = buffer + stream[:piece], stream[piece:]
                while request := take_request(buffer):
                    answered += len(session.answer(request)) >= 4
                    target.run_on()
                assert len(buffer) < 600
        target.mediator.stop_online()
    assert (target.machine.status().incidents, target.guard.latch) == ((), None)
    assert answered > 20 * sessions < 10 * target.machine.plant.motor_cycles
