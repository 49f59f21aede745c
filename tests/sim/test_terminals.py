"""The 24 V model, against a lab's log and the vendor's PLC sequence, and through stock Modbus clients."""

import json
import subprocess

import pytest
from pymodbus.client import ModbusTcpClient

from hbw.cli import main
from sim import terminals
from sim.machine import Machine
from sim.terminals import Terminals
from tests.support.tools import eventually, require_tool
from warehouse.config.sim import SimConfig
from warehouse.launching import HBW
from warehouse.vocabulary import BAYS, Workpiece

BELT_OUT, BELT_IN, TO_RACK, TO_BELT, DOWN, UP, FORK_OUT, FORK_IN = range(8)
X_HOME, INNER, OUTER, Y_HOME, EXTENDED, RETRACTED = range(6)


class Plc:
    def __init__(self, **keys):
        self.machine = Machine(SimConfig(**terminals.TIMES | keys))
        self.machine.rebuild(terminals.RACK)
        self.io, self.zero = Terminals(self.machine), [0, 0]

    def run(self, outputs, until=lambda: False, seconds=60):
        """Returns the seconds that it took."""
        self.io.outputs = [number in outputs for number in range(8)]
        for cycle in range(round(100 * seconds)):
            if until():
                return cycle / 100
            self.io.run_on()
        return seconds

    def to(self, output, sensor, value=True):
        return self.run([output], lambda: self.io.inputs[sensor] == value)

    def home(self, axis):
        self.to((TO_BELT, UP)[axis], (X_HOME, Y_HOME)[axis])
        self.run([2 + 2 * axis, 3 + 2 * axis], seconds=0.2)
        self.zero[axis] = self.io.counts[axis]

    def move(self, axis, target):
        def way():
            return target - self.io.counts[axis] + self.zero[axis]

        self.run([2 + 2 * axis + (way() < 0)], lambda: abs(way()) <= 15)
        self.run([2 + 2 * axis, 3 + 2 * axis], seconds=0.2)

    def visit(self, x, first, last):
        self.to(FORK_IN, RETRACTED)
        self.move(0, x)
        self.move(1, first)
        self.to(FORK_OUT, EXTENDED)
        self.move(1, last)


def test_the_vendors_sequence_fills_all_nine_bays():
    plc = Plc()
    plc.io.powers = [800, 700, 600, 1000]
    for bay in BAYS:
        x, y = (2870, 5200, 7560)[int(bay[1]) - 1], (400, 1750, 3250)["ABC".index(bay[0])]
        plc.visit(x, y, y - 370)
        plc.to(FORK_IN, RETRACTED)
        plc.home(0)
        plc.visit(18, 2430, 2800)
        plc.to(BELT_OUT, OUTER, False)
        plc.run([BELT_OUT], seconds=0.3)
        plc.machine.plant.place(Workpiece(color="red"))
        plc.to(BELT_IN, INNER, False)
        plc.move(1, 2430)
        plc.visit(x, y - 370, y)
        plc.to(FORK_IN, RETRACTED)
        plc.home(0)
        plc.home(1)
    assert (plc.machine.status().incidents, plc.machine.plant.bays) == ((), ("red",) * 9)


def test_its_times_are_within_a_tenth_of_the_labs_log():
    plc = Plc(counts_per_pulse=1.92)

    def speed(output, axis):
        plc.run([output], seconds=1)
        before = plc.io.counts[axis]
        plc.run([output], seconds=1)
        return abs(plc.io.counts[axis] - before)

    plc.run([TO_RACK, DOWN], seconds=2)
    speeds = [speed(TO_RACK, 0), speed(TO_BELT, 0), speed(DOWN, 1), speed(UP, 1)]
    before = plc.io.counts[1]
    plc.run([], seconds=1)
    assert [*speeds, before - plc.io.counts[1]] == pytest.approx([345, 370, 393, 331, 19], rel=0.1)
    plc.home(0)
    plc.to(FORK_OUT, RETRACTED, False)
    out, release = plc.to(FORK_OUT, EXTENDED), plc.to(FORK_IN, EXTENDED, False)
    assert [out, release + plc.to(FORK_IN, RETRACTED)] == pytest.approx([3.56, 3.84], rel=0.1)


def test_counts_are_signed_and_show_lost_pulses():
    plc = Plc()
    plc.run([TO_RACK], seconds=2)
    plc.machine.inject("lost_pulses", rate=0.1)
    plc.home(0)
    assert 80 < plc.io.counts[0] < 200
    plc.machine.clear_faults()
    plc.run([TO_RACK, UP], seconds=0.1)
    assert plc.io.counts[1] < 0


def test_stock_clients_drive_it_and_the_watchdog_stops_it(tmp_path, capsys):
    state = "--state-dir", str(tmp_path)
    command = [*HBW, "sim", "--model", "24v", "--modbus", "127.0.0.1:0", "--watchdog", "1", *state]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as sim:
        try:
            word, address = sim.stdout.readline().split()
            port = address.split(":")[1]
            mbpoll = [
                require_tool("mbpoll"),
                "-1",
                "-0",
                "-p",
                port,
                "-a",
                "1",
                "-t",
                "0",
                "-r",
                "2",
                "127.0.0.1",
                "1",
            ]
            with ModbusTcpClient("127.0.0.1", port=int(port)) as client:
                assert word == "modbus" and client.read_discrete_inputs(0, count=16).bits[:7] == [
                    1,
                    1,
                    1,
                    1,
                    0,
                    1,
                    0,
                ]
                assert not client.write_register(1, 400, device_id=255).isError()
                assert client.read_holding_registers(0, count=8).registers == [
                    1000,
                    400,
                    1000,
                    1000,
                    0,
                    0,
                    0,
                    0,
                ]
                assert subprocess.run(mbpoll, capture_output=True).returncode == 0
                eventually(lambda: client.read_input_registers(0, count=8).registers[1] > 50)
                assert client.read_coils(0, count=16, device_id=255).bits[:4] == [0, 0, 1, 0]
                assert client.read_coils(16).exception_code == 2

                def plant():
                    main(["fault", "show", "--json", *state])
                    return json.loads(capsys.readouterr().out)

                silent_since = plant()["seconds"]
                eventually(lambda: plant()["seconds"] > silent_since + 1.2)
                assert not any(client.read_coils(0, count=8).bits)
        finally:
            sim.terminate()
    assert main(["sim", *state]) == 2 and "belongs to a 24 V machine" in capsys.readouterr().err
