"""The driver on a 24 V machine: in lock step, on Modbus, and on a Revolution Pi's process image."""

import asyncio
import json
import threading
import time

import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from controller.planner import Planner
from drivers.backend import Phase
from drivers.link import LinkDown
from drivers.links import link_for
from drivers.motion.signals import Outputs
from hil.bridged import BridgedMachine
from hil.campaigns import cycle_time, faults, machines_24v
from hil.campaigns.kills import judge_and_recover
from hil.lockstep import bench
from tests.support.stack import QUICK, Stack
from tests.support.tools import eventually, hbw
from tests.terminals.support import simulator
from warehouse.config.driver import DriverConfig
from warehouse.config.terminals import EVERY_MOTOR, TerminalsConfig
from warehouse.terminals.signals import with_terminal_names

X_OUT = Outputs(speeds=(0, -512, 0, 0))
QUICK_FORK = QUICK.partition("x_speed")[0]


@pytest.mark.parametrize("seed", range(1, 7))
def test_a_random_machine_works_after_the_doctor(seed):
    assert asyncio.run(machines_24v.run(machines_24v.draw(seed))) == []


@pytest.mark.parametrize(("planner", "most"), [(None, 0.85), (Planner(), 0.65)])
def test_a_job_is_quicker_than_the_vendors(planner, most):
    result = asyncio.run(cycle_time.compare(8, 1, planner, model="24v"))
    assert (result.failures, result.ratio <= most) == ([], True)


@pytest.mark.parametrize(
    ("settings", "fault", "words"),
    [
        (
            {"counts_per_pulse": 7.6},
            None,
            "check Q3/Q4 and B1/B2, or set driver.terminals.counts_per_pulse = 3.8",
        ),
        ({"signs": (1, -1)}, None, "counter of y runs against its motor"),
        ({"signs": (1, 1)}, {"motor": "x"}, "swap Q3/Q4"),
    ],
)
def test_a_wrong_setting_or_wire_stops_it_before_any_harm(settings, fault, words):
    async def main():
        machine = BridgedMachine(settings=TerminalsConfig(powered=EVERY_MOTOR, **settings))
        machine.plant.set_pose(100, 100, 0)
        if fault:
            machine.inject("reversed_motor", **fault)
        async with bench(machine) as rig:
            return await rig.job("store", "red"), rig.harm

    problem, harm = asyncio.run(main())
    assert (words in problem.replace("Q5/Q6 and B3/B4", "Q3/Q4 and B1/B2"), harm) == (True, []), problem


def test_a_message_names_terminals_and_leaves_bays_alone():
    assert (
        with_terminal_names("C2 is empty; check M2 and C2, then I7")
        == "C2 is empty; check Q3/Q4 and B1/B2, then I5"
    )


def dialled(outputs=X_OUT, pause=0.01, is_strict=False, backend="modbus", **terminals):
    config = DriverConfig(backend=backend, terminals=terminals, link_timeout_seconds=2)
    link = link_for(config, lambda _: time.sleep(pause), lambda _: outputs, is_strict=is_strict)
    try:
        link.dial()
    except LinkDown:
        link.close()
        raise
    return link


def test_without_a_watchdog_it_refuses_unless_told(tmp_path):
    with simulator(tmp_path, "--modbus", "127.0.0.1:0") as (_, address):
        with pytest.raises(LinkDown, match=r"left an output on .* a dead driver would leave the motors on"):
            dialled(modbus=address)
        with pytest.raises(LinkDown, match="the guard's proof rests on its watchdog"):
            dialled(modbus=address, is_strict=True)
        with pytest.raises(LinkDown, match="refuses the counters at address 40"):
            dialled(modbus=address, watchdog="none", counts_at=(40, 42))
        link = dialled(modbus=address, watchdog="none")
        eventually(lambda: link.reading.counts[0] > 50)
        link.close()
        late = dialled(modbus=address, watchdog="none", pause=0.06, is_strict=True)
        assert late.ended.wait(30)
        assert "a motor ran unwatched" in late.cause


class Coupler:
    """A watchdog by its maker's description, which does nothing until it is armed. Its x count is -70,000."""

    def __init__(self, maker):
        self.maker, self.outputs, self.seconds, self.fed_at, self.has_fired = maker, [False] * 8, 0, 0, False
        self.registers, self.ready = {}, threading.Event()
        threading.Thread(target=asyncio.run, args=[self._serve()], daemon=True).start()
        self.ready.wait()

    async def _serve(self):
        bits = [[SimData(0, values=[False] * 0x210, datatype=DataType.BITS)] for _ in range(2)]
        words = [SimData(0, count=0x1200, datatype=DataType.REGISTERS)]
        counts = [SimData(0, values=[0xEE90, 0xFFFE, 5, 0], datatype=DataType.REGISTERS)]
        server = ModbusTcpServer(
            SimDevice(1, (*bits, words, counts), action=self._access), address=("127.0.0.1", 0)
        )
        await server.serve_forever(background=True)
        self.address = f"127.0.0.1:{server.transport.sockets[0].getsockname()[1]}"
        self.ready.set()
        await asyncio.sleep(30)
        await server.shutdown()

    async def _access(self, function, _start, address, _count, table, written):
        if self.seconds and time.monotonic() > self.fed_at + self.seconds:
            self.outputs, self.seconds, self.has_fired = [False] * 8, 0, True
        self.fed_at = time.monotonic()
        if function == 6 and written:
            before, self.registers[address] = self.registers.get(address), written[0]
            if (address, before, written[0]) in ((0x1121, 0xBECF, 0xAFFE), (0x1008, 0x55AA, 0xAA55)):
                self.has_fired = False
            if address == {"beckhoff": 0x1120, "wago": 0x1003}[self.maker]:
                self.seconds = written[0] / 1000 if self.maker == "beckhoff" else self.registers[0x1000] / 10
        elif self.has_fired and function != 6 and (self.maker == "wago" or written):
            raise RuntimeError("the watchdog has fired")
        elif function == 15 and written:
            self.outputs = list(written)
        elif function == 1:
            table[0x20 * (self.maker == "wago")] = sum(bit << n for n, bit in enumerate(self.outputs))


@pytest.mark.parametrize("maker", ["beckhoff", "wago"])
def test_it_arms_a_couplers_watchdog_and_reads_its_word_order(maker):
    coupler = Coupler(maker)
    link = dialled(modbus=coupler.address, watchdog=maker, watchdog_seconds=0.5, word_order="little")
    eventually(lambda: coupler.outputs[2:4] == [True, False])
    assert (coupler.seconds, link.reading.counts) == (0.5, (2**32 - 70_000, 5))
    link.close()
    assert not any(coupler.outputs)


def test_revpimodio2_opens_the_simulators_process_image(tmp_path):
    with simulator(tmp_path / "state", "--revpi", tmp_path) as (word, _):
        files = {
            "process_image": tmp_path / "piControl0",
            "pictory": tmp_path / "config.rsc",
            "backend": "revpi",
        }
        with pytest.raises(LinkDown, match="no output watchdog"):
            dialled(**files)
        with pytest.raises(LinkDown, match="piCtory has no dio6_I_1"):
            dialled(**files, name_pattern="dio6_{}")
        link = dialled(**files, watchdog="none", powered=("x", "y"))
        eventually(lambda: link.reading.counts[0] > 100)
        link.close()
    assert (word, link.reading.inputs) == ("revpi", (False, True, True, True, False, True))


@pytest.mark.campaign
@pytest.mark.parametrize("protocol", ["paper", "planned"])
def test_the_whole_stack_with_doctor_recovery_and_replay(tmp_path, protocol):
    flags = "--model", "24v", "--protocol", protocol, "--record", tmp_path / "run.jsonl.gz"
    with Stack(tmp_path, *flags, config=f"{QUICK_FORK}count_signs = [-1, 1]\n") as stack:
        checks = {
            one["name"]: one for one in json.loads(stack.hbw("doctor", "--yes", "--json").stdout)["checks"]
        }
        assert "its sign is -1" in checks["x counter"]["message"]
        assert (checks["watchdog"]["ok"], checks["x switch"]["port"], checks["fork"]["ok"]) == (
            True,
            "I1",
            True,
        )
        assert stack.hbw("reset").returncode == 0
        assert stack.job("store", "red").outcome == "done"
        stack.hbw("fault", "inject", "stalled_motor", "motor=x")
        assert "check Q3/Q4 and B1/B2" in stack.job("retrieve", "red").reason
        stack.hbw("fault", "clear")
        stack.run(judge_and_recover)
        assert stack.hbw("reset").returncode == 0
        assert stack.job("retrieve", "red").outcome == "done"
        plant = stack.status().plant
    assert (plant.bays, plant.incidents) == (("empty",) * 9, ())
    assert hbw("replay", tmp_path / "run.jsonl.gz").returncode == 0
    refused = hbw("up", "--model", "default", "--port", "0", "--state-dir", tmp_path / "state")
    assert (refused.returncode, "belongs to a 24 V machine" in refused.stderr) == (2, True)
    with Stack(tmp_path) as again:
        assert again.site.config.driver.backend == "modbus"


@pytest.mark.campaign
@pytest.mark.timeout(900)
def test_the_rigs_scenarios_run_on_terminals(tmp_path):
    (tmp_path / "sim.toml").write_text(QUICK_FORK)
    (tmp_path / "hbw.toml").write_text(
        '[driver]\ncycle_seconds = 0\n[driver.terminals]\nlock_step = true\npowered = ["x", "y"]\n'
    )
    flags = (
        "--modbus",
        "127.0.0.1:0",
        "--speed",
        "max",
        "--watchdog",
        "0.1",
        "--config",
        tmp_path / "sim.toml",
    )
    with simulator(tmp_path / "sim", *flags) as (_, address):
        keys = f'kind = "terminals"\naddress = "{address}"\nconfig = "hbw.toml"\noperator.simulator = "sim"'
        (tmp_path / "target.toml").write_text(f"version = 1\n{keys}\n")
        done = hbw(
            "hil",
            "--target",
            "target.toml",
            "--allow-motion",
            "-k",
            "not white and not blue",
            cwd=tmp_path,
            timeout=850,
        )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr


def test_a_sign_that_was_seen_with_swapped_wires_does_not_outlast_their_repair():
    case = faults.Case("reversed_motor", {"motor": "x"}, ("M2",), from_start=True, new=True)
    outcome = asyncio.run(faults.run(faults.Trial(case, "store", Phase.APPROACH, 685586411, model="24v")))
    assert (outcome.fault is not None, outcome.failures) == (True, [])
