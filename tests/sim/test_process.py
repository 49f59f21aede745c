"""`hbw sim` and `hbw fault`, through the real ftrobopy and pyserial."""

import contextlib
import json
import socket
import struct
import subprocess
import time

import ftrobopy
import pytest
import serial

from attestation.errors import BadInput, Refused
from attestation.net import rpc
from drivers.txt.connection import reset_on_close
from sim.persistence import rearrange, saved_machine
from sim.shared import Pace
from sim.vendor_motion import VendorBench
from tests.support.tools import eventually, hbw
from warehouse.config.sim import SimConfig
from warehouse.launching import HBW
from warehouse.sim_client import SimClient
from warehouse.site import Site
from warehouse.vocabulary import Workpiece

QUERY = struct.pack("<I", 0xDC21219A)
RED = Workpiece(color="red", id="04a1")


class Sim:
    def __init__(self, folder, *options):
        self.folder = folder
        command = [*HBW, "sim", "--state-dir", folder, "--txt", "127.0.0.1:0", "--speed", "max", *options]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        self.txt = "127.0.0.1", int(self.process.stdout.readline().rpartition(":")[2])

    def call(self, method, *args, **parameters):
        async def call():
            with contextlib.closing(SimClient(Site(self.folder).dialler("sim"))) as client:
                return await getattr(client, method)(*args, **parameters)

        return rpc.run(call())

    def online(self):
        txt = ftrobopy.ftTXT(*self.txt)
        txt.startOnline(0.001)
        return txt


@pytest.fixture
def start(tmp_path):
    started = []

    def start(*options):
        started.append(Sim(tmp_path, *options))
        return started[-1]

    yield start
    for sim in started:
        sim.process.terminate()
        assert "Traceback" not in sim.process.communicate()[1]


def hang_up(txt):
    txt._sock.shutdown(socket.SHUT_RDWR)
    eventually(lambda: not txt.isOnline())


def test_ftrobopy_moves_a_distance_and_configures_an_input(start, monkeypatch):
    monkeypatch.setenv("HBW_LAB_TOKEN", "0123456789ab")
    sim = start()
    txt = sim.online()
    txt.queryStatus()
    assert (txt.getDevicename(), txt.getFirmwareVersion()) == ("SIM-0123456789ab", "firmware version 4.6.6")
    eventually(lambda: txt.getCurrentInput()[:8] == [1, 0, 0, 1, 1, 1, 0, 1])
    # Nine moves take the three-bit id once around.
    for _ in range(9):
        txt.SyncDataBegin()
        txt.setMotorDistance(1, 20)
        txt.incrMotorCmdId(1)
        txt.setPwm(3, 512)
        txt.SyncDataEnd()
        eventually(lambda: txt.getCurrentMotorCmdId(1) == txt.getMotorCmdId(1))
    assert 180 <= sim.call("status").x <= 240
    motors, inputs = txt.getConfig()
    inputs[4] = txt.C_RESISTOR, txt.C_ANALOG
    txt.setConfig(motors, inputs)
    txt.updateConfig()
    eventually(lambda: txt.getCurrentInput(4) == 15000)
    txt.stopOnline()


def test_one_client_at_a_time_and_motors_outlive_it(start):
    sim = start()
    txt = sim.online()
    with socket.create_connection(sim.txt) as second:
        assert second.recv(1) == b""
    txt.setPwm(3, 80)
    eventually(lambda: txt.getCurrentCounterValue(1))
    hang_up(txt)
    left_at = sim.call("status").x
    eventually(lambda: sim.call("status").x > left_at + 1)
    sim.online().stopOnline()
    driven = sim.call("status")
    assert (
        eventually(lambda: (s := sim.call("status")).seconds > driven.seconds and s).motor_cycles
        == driven.motor_cycles
    )


def test_a_restock_is_refused_while_a_motor_runs_and_waits_for_a_coast(start):
    sim = start()
    sim.call("inject", "coasting", axis="x", pulses=25)
    txt = sim.online()
    txt.setPwm(3, 150)
    eventually(lambda: txt.getCurrentCounterValue(1) > 5)
    # With no client, the plant keeps to the wall clock.
    hang_up(txt)
    with pytest.raises(Refused, match="is moving"):
        sim.call("restock", ["blue"] * 9)
    sim.call("inject", "txt_restart")
    sim.call("restock", ["red"] * 9)
    assert sim.call("status").bays == ("red",) * 9


def test_the_wire_with_and_without_link_faults(start):
    sim = start()
    with socket.create_connection(sim.txt, timeout=10) as client:
        client.sendall(b"GET / HTTP/1.1\r\n")
        assert client.recv(99) == b""
    with socket.create_connection(sim.txt, timeout=10) as client:
        for byte in QUERY:
            client.sendall(bytes([byte]))
        assert len(client.recv(99)) == 24

        sim.call("inject", "silent_link")
        client.sendall(QUERY)
        client.settimeout(0.2)
        with pytest.raises(TimeoutError):
            client.recv(99)
        client.settimeout(10)
        sim.call("clear_faults")
        assert len(client.recv(99)) == 24

        sim.call("inject", "txt_restart", seconds=0.05)
        assert client.recv(99) == b""
    eventually(lambda: not sim.call("status").faults)
    txt = sim.online()
    sim.call("inject", "split_replies")
    eventually(lambda: not txt.isOnline())


def test_exchanges_are_paced_to_the_speed(start):
    sim = start("--speed", "2")
    txt = sim.online()
    began, first = time.monotonic(), sim.call("status").seconds
    passed = eventually(lambda: (seconds := sim.call("status").seconds - first) > 0.6 and seconds)
    assert passed <= 2 * (time.monotonic() - began) + 0.05
    txt.stopOnline()


def plant_seconds(speed, pauses, driven=True):
    """The plant's time and the wall clock's, after a client has made these pauses between its exchanges."""
    now, cycles = 0.0, 0
    pace = Pace(SimConfig(speed=speed), lambda: now)
    for pause in pauses:
        now += pause
        cycles += pace.owed(driven=driven) + 1
        now += pace.hold(1)
    return cycles / 100, now


@pytest.mark.parametrize("speed", [0.2, 1, 4])
@pytest.mark.parametrize("pause", [0.0102, 0.02, 0.025, 0.15])
def test_for_a_slow_client_the_plant_keeps_to_the_wall_clock(speed, pause):
    plant, wall = plant_seconds(speed, [pause] * 1000)
    assert plant == pytest.approx(min(speed, 1) * wall, rel=0.01)
    plant, wall = plant_seconds(speed, [pause] * 1000, driven=False)
    assert plant == pytest.approx(speed * wall, rel=0.01)


def test_a_quick_client_that_is_held_up_misses_no_cycle_and_lock_step_has_no_clock():
    assert plant_seconds(4, ([0.001] * 10 + [0.2] * 40) * 20)[0] == 10
    assert plant_seconds("max", [0.05] * 1000, driven=False)[0] == 10


def test_stock_ftrobopy_finds_more_than_one_cycle_in_each_exchange(start):
    sim, exchanges = start("--speed", "1"), []
    txt = ftrobopy.ftTXT(*sim.txt, on_data=exchanges.append)
    txt.setPwm(1, 512)
    txt.startOnline()
    eventually(lambda: len(exchanges) >= 40)
    txt.stopOnline()
    assert sim.call("status").motor_cycles > 1.7 * len(exchanges)


def answers(address):
    with socket.create_connection(address, timeout=0.3) as client, contextlib.suppress(OSError):
        reset_on_close(client)
        client.sendall(QUERY)
        return bool(client.recv(99))


def test_a_txt_4_hangs_with_its_motors_on_until_its_server_is_restarted(start):
    sim = start()
    sim.call("inject", "txt4_hang")
    txt = sim.online()
    txt.stopOnline()
    txt._sock.close()
    eventually(lambda: answers(sim.txt))
    txt = sim.online()
    txt.setPwm(1, 512)
    eventually(lambda: sim.call("status").motor_cycles)
    txt._sock.shutdown(socket.SHUT_WR)
    eventually(lambda: not txt.isOnline())
    driven = sim.call("status").motor_cycles
    assert not answers(sim.txt)
    eventually(lambda: sim.call("status").motor_cycles > driven)
    sim.call("clear_faults")
    eventually(lambda: answers(sim.txt))


def test_motor_power_follows_dtr_the_button_and_the_adapter(start):
    sim = start("--safety-line", "127.0.0.1:0")
    url = "rfc2217://" + sim.call("addresses")["safety_line"]
    txt = sim.online()
    txt.setPwm(1, 512)
    assert sim.call("status").motor_cycles == 0
    line = serial.serial_for_url(url)
    assert line.cts
    eventually(lambda: sim.call("status").motor_cycles)
    assert hbw("fault", "press", "--state-dir", sim.folder).returncode == 0
    eventually(lambda: not line.cts)
    assert not sim.call("status").powered
    sim.call("clear_faults", "stop_button")
    eventually(lambda: line.cts and sim.call("status").powered)
    line.close()
    eventually(lambda: not sim.call("status").powered)

    line = serial.serial_for_url(url)
    sim.call("inject", "unplugged_adapter")
    assert not sim.call("status").powered
    sim.call("clear_faults")
    assert not sim.call("status").powered
    line.close()
    txt.stopOnline()


def test_the_machine_survives_kill_9(start, tmp_path):
    with saved_machine(tmp_path / "sim", SimConfig()) as saved:
        bench = VendorBench(saved.machine)
        bench.run(bench.motion.fetch("B2"))
        saved.save()
    sim = start()
    sim.call("place", RED)
    sim.call("place", RED)
    sim.call("inject", "missing_container", bay="A3")
    txt = sim.online()
    txt.setMotorDistance(3, 20)
    txt.incrMotorCmdId(3)
    txt.setPwm(6, 512)
    eventually(
        lambda: txt.getCurrentMotorCmdId(3) and (s := sim.call("status")).y == sim.call("status").y and s
    )
    before = sim.call("status")
    sim.process.kill()
    sim.process.wait()

    sim = start()
    after = sim.call("status")
    assert after.y == pytest.approx(before.y, abs=3)
    assert after.model_dump(exclude={"seconds", "y"}) == before.model_dump(exclude={"seconds", "y"})
    assert (after.at_handover, after.vacant, after.collisions) == ("red", ("B2", "A3"), 1)
    assert sim.call("take") == RED


@pytest.mark.parametrize(("text", "words"), [('{"version": 3}', "format version"), ('{"vers', "damaged")])
def test_a_newer_or_damaged_file_is_refused_and_kept(tmp_path, text, words):
    (tmp_path / "plant.json").write_text(text)
    with pytest.raises(BadInput, match=words):
        rearrange(tmp_path, SimConfig(), [None] * 9)
    assert (tmp_path / "plant.json").read_text() == text


def test_the_commands(start, tmp_path):
    def fault(*args):
        return hbw("fault", *args, "--state-dir", tmp_path)

    assert "cannot reach the simulator" in fault("show").stderr
    assert "motor=belt|x|fork|y" in fault("list").stdout
    sim = start()
    assert fault("inject", "stalled_motor", "motor=Y").stdout == "Faults: stalled_motor motor=y\n"
    assert json.loads(fault("restock", "red", *["empty"] * 8, "--json").stdout)["bays"][0] == "red"
    assert "already running" in hbw("sim", "--state-dir", tmp_path).stderr
    taken = hbw("sim", "--state-dir", tmp_path / "other", "--txt", f"127.0.0.1:{sim.txt[1]}")
    assert taken.returncode == 2 and "cannot listen" in taken.stderr
