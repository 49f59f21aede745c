"""The ways out of a real process, on real sockets and a real journal. The device is the judge."""

import contextlib
import json
import resource
import signal
import socket
import sys

import pytest

from attestation.net.rpc import ENDING_SIGNALS
from hbw.supervisor import ports
from hil import processes
from hil.bench import txt_guard
from hil.bench.modbus_guard import connected
from tests.guards.modbus.test_command import GUARD, LEVEL
from tests.guards.modbus.test_readers import EXAMPLE
from tests.guards.txt.test_command import BELT_FOR_EVER, configured
from tests.sim.emulator import emulated_txt
from tests.support.tools import eventually, hbw
from warehouse.launching import HBW

OPEN_THE_VALVE = f"""
import sys
from pathlib import Path
from attestation.net import rpc

from hil.virtual_attestor import Endpoint, UnixAddress
async def main():
    schema = rpc.load_schema({str(EXAMPLE / "level.capnp")!r})
    remote = rpc.Remote("attestor", Endpoint(UnixAddress(Path(sys.argv[1], "run/commands.sock"))))
    await remote.call(schema.LevelRpc, "setValve", on=True)
    remote.close()
rpc.run(main())
"""
# The example's driver closes the valve by itself when the attestor goes, which would hide our failure.
OBEDIENT_DRIVER = f"""
import asyncio, sys
from pathlib import Path
sys.path.insert(0, {str(EXAMPLE)!r})
import driver
driver.Driver.watch = lambda *_, **__: asyncio.Event().wait()
driver.rpc.run(driver.main(Path(sys.argv[1], "run"), driver.Plant(driver.Tank(420))))
"""


def valve_is_open(log):
    return log.read_text().rfind("valve on") > log.read_text().rfind("valve off")


def status(state):
    answer = hbw("status", "--json", "--state-dir", state).stdout
    return json.loads(answer)["attestor"] if answer else {}


@contextlib.contextmanager
def modbus(folder):
    """Each yields a way to start the process and switch the device on, and a way to see whether it is on."""
    device, log, listen = ports.claim("127.0.0.1:0"), folder / "device.log", ports.claim("127.0.0.1:0")
    tank = sys.executable, EXAMPLE / "modbus_device.py", "--level", "420", "--port", device.split(":")[1]
    with processes.running(tank, log) as plc, contextlib.ExitStack() as stack:

        def start(switch_on=True):
            command = [*HBW, *GUARD, "--state-dir", folder / "state", "--to", device, "--listen", listen]
            guard = stack.enter_context(processes.running(command, folder / "log"))
            eventually(lambda: status(folder / "state").get("driver_connected"))
            with connected(int(listen.split(":")[1])) as master:
                assert not (switch_on and master.write_coil(0, True).isError())
            return guard

        start.device = plc
        yield start, lambda: valve_is_open(log)


@contextlib.contextmanager
def driver(folder):
    log, state = folder / "device.log", folder / "state"
    with (
        processes.running([sys.executable, "-c", OBEDIENT_DRIVER, state], log),
        contextlib.ExitStack() as stack,
    ):

        def start():
            command = [*HBW, "attestor", *LEVEL, "--state-dir", state]
            attestor = stack.enter_context(processes.running(command, folder / "log"))
            eventually(lambda: status(state).get("driver_connected"))
            stack.enter_context(
                processes.running([sys.executable, "-c", OPEN_THE_VALVE, state], folder / "log")
            )
            return attestor

        yield start, lambda: valve_is_open(log)


@contextlib.contextmanager
def txt(folder):
    with emulated_txt() as (address, shared), contextlib.ExitStack() as stack:

        def start():
            config = configured(folder, driver={"link_timeout_seconds": 3})
            guard = stack.enter_context(txt_guard.guard(folder / "state", address, *config))
            program = sys.executable, "-c", BELT_FOR_EVER, guard.address.host, guard.address.port
            stack.enter_context(processes.running(program, folder / "log"))
            return guard.process

        def is_on():
            with shared as machine:
                return any(machine.txt.outputs())

        yield start, is_on


def ends_safely(folder, wire, signals):
    with wire(folder) as (start, is_on):
        for number in signals:
            process = start()
            eventually(is_on)
            process.send_signal(number)
            assert (process.wait(20), is_on()) == (0, False), number
    return json.loads(hbw("audit", "--json", "--state-dir", folder / "state").stdout)


def test_a_closed_terminal_runs_the_safe_action(tmp_path):
    assert ends_safely(tmp_path, modbus, [signal.SIGHUP])["intact"]


@pytest.mark.campaign
@pytest.mark.timeout(300)
@pytest.mark.parametrize("wire", [modbus, driver, txt])
def test_every_signal_runs_the_safe_action_and_leaves_no_latch(tmp_path, wire):
    audit = ends_safely(tmp_path, wire, ENDING_SIGNALS)
    assert (audit["complete"], audit["latches"]) == (True, 0)


@pytest.mark.campaign
def test_a_guard_that_ends_with_its_device_out_of_reach_is_latched_until_the_valve_is_closed(tmp_path):
    with modbus(tmp_path) as (start, is_on):
        guard = start()
        start.device.suspend()
        guard.terminate()
        guard.wait(20)
        start.device.resume()
        start(switch_on=False)
        eventually(lambda: status(tmp_path / "state")["safe_action"] == "done")
        assert not is_on()


@pytest.mark.campaign
def test_on_a_full_disk_a_stop_works_and_a_reset_is_refused_with_the_cause(tmp_path):
    state = "--state-dir", tmp_path / "state"
    with modbus(tmp_path) as (start, is_on):
        guard = start()
        guard.rlimit(resource.RLIMIT_FSIZE, (0, 0))
        assert (hbw("stop", *state).returncode, is_on()) == (0, False)
        refusal = hbw("reset", *state)
        assert (refusal.returncode, "the journal cannot be written" in refusal.stderr) == (1, True)


@pytest.mark.campaign
@pytest.mark.parametrize("kilobytes", [0, 4, 16, 36, 40])
def test_a_start_on_a_full_disk_is_an_error_or_runs(tmp_path, kilobytes):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1024 * kilobytes,) * 2)
        signal.alarm(4)

    with socket.socket() as nobody:
        nobody.bind(("127.0.0.1", 0))
        to = "--to", f"127.0.0.1:{nobody.getsockname()[1]}", "--listen", "0"
        for command in ([*GUARD, *to], ["attestor", *LEVEL]):
            result = hbw(*command, "--state-dir", tmp_path, preexec_fn=limit)
            assert (result.returncode in (2, -signal.SIGALRM), "Traceback" in result.stderr) == (True, False)
