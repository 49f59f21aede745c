"""The crane's guard between a PLC program and the terminals."""

import asyncio
import subprocess
import sys
from collections import Counter

import pytest
from pymodbus.client import ModbusTcpClient

from attestation.errors import BadInput
from attestation.guard.server import guarding
from attestation.net.address import TcpAddress, parse_host_and_port
from drivers.record import Record
from guards.txt.adapter import TxtAdapter
from hil.campaigns import guarded_plcs, programs
from hil.guarded import Reasons, Rules
from tests.support.stack import Stack
from tests.support.tools import eventually, hbw
from tests.terminals.support import JOB, simulator
from warehouse.config.driver import DriverConfig
from warehouse.machine_file import MODELS
from warehouse.vocabulary import BAYS

ANY_PORT = TcpAddress("127.0.0.1", 0)
POWERED = {"powered": ("x", "y")}
QUICK_FORK = "[sim]\nfork_seconds = 1.0\n"


@pytest.mark.parametrize("bay", BAYS[::4])
def test_nothing_is_withheld_from_the_vendors_sequence(bay):
    machine = guarded_plcs.machine_for(0)
    plc = guarded_plcs.GuardedPlc(machine)
    programs.run(guarded_plcs.vendors_job(bay), plc, 4.5, lambda: False)
    assert (plc.journal.reasons, plc.journal.lifts, machine.status().incidents) == ([], 2, ())


def test_a_lift_creeps_into_the_last_of_its_room():
    rack = MODELS["24v"]
    tight = {place: room.model_copy(update={"top": -108, "bottom": 12}) for place, room in rack.rooms.items()}
    machine, rack = (
        guarded_plcs.machine_for(0),
        rack.model_copy(update={"rooms": rack.rooms | {"C1": tight["C1"]}}),
    )
    machine.rebuild(rack)
    plc = guarded_plcs.GuardedPlc(machine, rules=Rules(rack))
    programs.run(guarded_plcs.vendors_job("C1"), plc, 4.5, lambda: False)
    assert (plc.journal.reasons, plc.journal.lifts, machine.status().incidents) == ([], 2, ())


def test_no_careless_program_collides():
    tally = Counter()
    assert [failure for seed in range(8) for failure in guarded_plcs.try_program(seed, tally)] == []
    assert tally["collide bare"] >= 4


@pytest.mark.parametrize(
    ("terminals", "words"),
    [
        (POWERED | {"watchdog": "none"}, "rests on the device's watchdog"),
        ({}, "The guard needs power control"),
        (POWERED | {"watchdog_seconds": 0.5}, "goes over 100 pulses"),
    ],
)
def test_it_does_not_start_without_what_its_proof_needs(tmp_path, terminals, words):
    with Record.open(tmp_path) as record, pytest.raises(BadInput, match=words):
        TxtAdapter(ANY_PORT, ANY_PORT, record, DriverConfig(backend="modbus", terminals=terminals), print)


@pytest.mark.parametrize("cycle_seconds", [0, 0.01])
def test_on_its_sockets_it_withholds_stops_and_latches(tmp_path, cycle_seconds):
    def reaches(output, plc):
        plc.write_coils(0, [number == output for number in range(8)])
        return plc.read_input_registers(0, count=2).registers[1] > 30

    async def main(address):
        terminals = POWERED | {"modbus": address, "lock_step": True}
        config = DriverConfig(
            backend="modbus", terminals=terminals, cycle_seconds=cycle_seconds, link_timeout_seconds=2
        )
        listening, journal = [], Reasons()
        with Record.open(tmp_path / "guard") as record:
            record.replace_calibration(MODELS["24v"])
            adapter = TxtAdapter(ANY_PORT, parse_host_and_port(address), record, config, listening.append)
            async with guarding(adapter.protocol, journal, adapter) as guard:
                await asyncio.to_thread(eventually, lambda: listening)
                with ModbusTcpClient("127.0.0.1", port=listening[0].port) as plc:

                    async def until(condition):
                        return await asyncio.to_thread(eventually, condition)

                    await until(lambda: not reaches(7, plc) and journal.reasons)
                    assert journal.reasons[0].endswith("switch Q7/Q8 off when I6 closes")
                    await until(lambda: reaches(2, plc))
                    guard.stop("test")
                    await until(lambda: guard.safe_action == "done")
                    guard.fail(RuntimeError("the next request must still be answered"))
                    adapter._mediator.exchange = None
                    await until(lambda: reaches(2, plc))
                    await asyncio.to_thread(
                        hbw, "fault", "inject", "silent_link", "--state-dir", tmp_path / "sim"
                    )
                    await until(lambda: plc.read_discrete_inputs(0).isError())

    with simulator(tmp_path / "sim", "--modbus", "127.0.0.1:0", "--speed", "max", "--watchdog", "0.1") as (
        _,
        address,
    ):
        asyncio.run(main(address))


def test_a_counter_that_runs_against_its_motor_latches(tmp_path):
    async def main(address):
        terminals = POWERED | {"modbus": address, "lock_step": True, "signs": (-1, 1)}
        config, listening = DriverConfig(backend="modbus", terminals=terminals, cycle_seconds=0), []
        with Record.open(tmp_path / "guard") as record:
            adapter = TxtAdapter(ANY_PORT, parse_host_and_port(address), record, config, listening.append)
            async with guarding(adapter.protocol, Reasons(), adapter) as guard:
                await asyncio.to_thread(eventually, lambda: listening)
                with ModbusTcpClient("127.0.0.1", port=listening[0].port) as plc:
                    latch = await asyncio.to_thread(
                        eventually, lambda: plc.write_coil(2, True) and guard.latch
                    )
        assert "runs against its motor" in latch.reason

    with simulator(tmp_path / "sim", "--modbus", "127.0.0.1:0", "--speed", "max", "--watchdog", "0.1") as (
        _,
        address,
    ):
        asyncio.run(main(address))


@pytest.mark.campaign
@pytest.mark.timeout(600)
def test_watch_learn_and_guard_a_program(tmp_path):
    def job(stack):
        stack.hbw("restocked")
        done = subprocess.run([sys.executable, JOB, stack.endpoints["guard"]], capture_output=True, text=True)
        status = stack.run(lambda warehouse: warehouse.shield_status())
        assert (done.stderr, status.failsafe, status.attestor.withheld, status.plant.incidents) == (
            "",
            None,
            [],
            (),
        )

    (tmp_path / "watching").mkdir()
    with Stack(tmp_path / "watching", "--guard", "--watch", "--model", "24v", config=QUICK_FORK) as stack:
        job(stack)
    learned = hbw("learn", tmp_path / "watching/state/watched.jsonl.gz", "-o", tmp_path / "learned.toml")
    assert 'model = "24v"' in (tmp_path / "learned.toml").read_text(), learned.stderr
    with Stack(tmp_path, "--guard", "--model", tmp_path / "learned.toml", config=QUICK_FORK) as stack:
        job(stack)
