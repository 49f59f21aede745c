"""The 24 V model, against a lab's log and the vendor's PLC sequence, and through stock Modbus clients."""

import json
import subprocess
import time
from itertools import chain

import pytest
import revpimodio2
from pymodbus.client import ModbusTcpClient

from hbw.cli import main
from sim import terminals
from sim.machine import Machine
from sim.terminals import Terminals
from sim.vendor_plc import VendorPlc
from tests.support.tools import eventually, require_tool
from tests.terminals.support import simulator
from warehouse.config.sim import SimConfig
from warehouse.machine_file import MODELS
from warehouse.terminals.signals import Drive
from warehouse.vocabulary import BAYS, Workpiece

BELT_OUT, BELT_IN, TO_RACK, TO_BELT, DOWN, UP, FORK_OUT, FORK_IN = range(8)
X_HOME, INNER, OUTER, Y_HOME, EXTENDED, RETRACTED = range(6)


class Plc:
    def __init__(self, **keys):
        self.machine = Machine(SimConfig(**terminals.TIMES | keys))
        self.machine.rebuild(MODELS["24v"])
        self.io = Terminals(self.machine)

    def run(self, outputs, until=lambda: False, seconds=60):
        """Returns the seconds that it took."""
        self.io.drive = Drive(tuple(number in outputs for number in range(8)))
        for cycle in range(round(100 * seconds)):
            if until():
                return cycle / 100
            self.io.run_on()
        return seconds

    def to(self, output, sensor, value=True):
        return self.run([output], lambda: self.io.reading.inputs[sensor] == value)

    def home(self, axis):
        self.to((TO_BELT, UP)[axis], (X_HOME, Y_HOME)[axis])
        self.run([2 + 2 * axis, 3 + 2 * axis], seconds=0.2)


def test_the_vendors_sequence_fills_all_nine_bays():
    plc = Plc()
    vendor = VendorPlc(plc.io)
    for bay in BAYS:
        vendor.run(chain(vendor.home(), vendor.fetch(bay)))
        plc.machine.plant.place(Workpiece(color="red"))
        vendor.run(vendor.put_back(bay))
    assert (plc.machine.status().incidents, plc.machine.plant.bays) == ((), ("red",) * 9)


def test_its_times_are_within_a_tenth_of_the_labs_log():
    plc = Plc(counts_per_pulse=1.92)

    def speed(output, axis):
        plc.run([output], seconds=1)
        before = plc.io.reading.counts[axis]
        plc.run([output], seconds=1)
        return abs(plc.io.reading.counts[axis] - before)

    plc.run([TO_RACK, DOWN], seconds=2)
    speeds = [speed(TO_RACK, 0), speed(TO_BELT, 0), speed(DOWN, 1), speed(UP, 1)]
    before = plc.io.reading.counts[1]
    plc.run([], seconds=1)
    assert [*speeds, before - plc.io.reading.counts[1]] == pytest.approx([345, 370, 393, 331, 19], rel=0.1)
    plc.home(0)
    plc.to(FORK_OUT, RETRACTED, False)
    out, release = plc.to(FORK_OUT, EXTENDED), plc.to(FORK_IN, EXTENDED, False)
    assert [out, release + plc.to(FORK_IN, RETRACTED)] == pytest.approx([3.56, 3.84], rel=0.1)


def test_counts_are_signed_and_show_lost_pulses():
    plc = Plc()
    plc.run([TO_RACK], seconds=2)
    plc.machine.inject("lost_pulses", rate=0.1)
    plc.home(0)
    assert 80 < plc.io.reading.counts[0] < 200
    plc.machine.clear_faults()
    plc.run([TO_RACK, UP], seconds=0.1)
    assert plc.io.reading.counts[1] < 0


def test_stock_clients_drive_it_and_the_watchdog_stops_it(tmp_path, capsys):
    def plant():
        main(["fault", "show", "--json", "--state-dir", str(tmp_path)])
        return json.loads(capsys.readouterr().out)

    with simulator(tmp_path, "--modbus", "127.0.0.1:0", "--watchdog", "1") as (word, address):
        port = address.split(":")[1]
        mbpoll = f"{require_tool('mbpoll')} -1 -0 -p {port} -a 1 -t 0 -r 2 127.0.0.1 1"
        with ModbusTcpClient("127.0.0.1", port=int(port)) as client:
            assert (word, client.read_discrete_inputs(0, count=16).bits[:7]) == (
                "modbus",
                [1, 1, 1, 1, 0, 1, 0],
            )
            assert not client.write_register(1, 400, device_id=255).isError()
            assert client.read_holding_registers(0, count=8).registers == [1000, 400, 1000, 1000, 0, 0, 0, 0]
            assert subprocess.run(mbpoll.split(), capture_output=True).returncode == 0
            eventually(lambda: client.read_input_registers(0, count=8).registers[1] > 50)
            assert client.read_coils(0, count=16, device_id=255).bits[:4] == [0, 0, 1, 0]
            assert client.read_coils(16).exception_code == 2
            silent_since = plant()["seconds"]
            eventually(lambda: plant()["seconds"] > silent_since + 1.2)
            assert not any(client.read_coils(0, count=8).bits)
    assert main(["sim", "--model", "default", "--state-dir", str(tmp_path)]) == 2
    assert "belongs to a 24 V machine" in capsys.readouterr().err


def test_a_counter_that_revpimodio2_resets_stays_reset(tmp_path):
    with simulator(tmp_path / "state", "--revpi", tmp_path):
        pi = revpimodio2.RevPiModIO(
            procimg=str(tmp_path / "piControl0"), configrsc=str(tmp_path / "config.rsc")
        )

        def count():
            pi.writeprocimg()
            pi.readprocimg()
            return pi.io.Counter_7.value

        pi.io.O_3.value = True
        eventually(lambda: count() > 400)
        pi.io.O_3.value = False
        eventually(lambda: (count(), time.sleep(0.3))[0] == count())
        pi.io.Counter_7.reset()
        pi.io.O_3.value = True
        assert eventually(count) < 400
        pi.cleanup()
