"""`hbw guard modbus` in a process of its own."""

import sys

import pytest

from hbw.cli import main
from hbw.supervisor import ports
from hil import processes
from hil.bench.modbus_guard import connected
from hil.campaigns.modbus_guard import measure
from tests.guards.modbus.test_readers import EXAMPLE
from tests.support.tools import eventually, hbw
from warehouse.launching import HBW

LEVEL = "--protocol", EXAMPLE / "protocol.py"
GUARD = "guard", "modbus", *LEVEL, "--map", EXAMPLE / "modbus.toml"


@pytest.mark.campaign
def test_the_example_tank_is_kept_from_overflowing_by_a_silent_master(tmp_path):
    device, log, state = ports.claim("127.0.0.1:0"), tmp_path / "log", ("--state-dir", tmp_path / "state")
    tank = sys.executable, EXAMPLE / "modbus_device.py", "--level", "780", "--port", device.split(":")[1]
    with (
        processes.running(tank, log),
        processes.running([*HBW, *GUARD, *state, "--to", device, "--listen", "0"], log),
    ):
        eventually(lambda: "programs connect to" in log.read_text() and "is connected" in log.read_text())
        port = log.read_text().split("programs connect to 127.0.0.1:")[1].split(";")[0]
        with connected(int(port)) as master:
            assert not master.write_coil(0, True).isError()
            eventually(lambda: "valve off" in log.read_text())
            assert 990 < master.read_input_registers(0).registers[0] < 1200
            assert master.write_coil(0, True).exception_code == 3
    assert "the valve may open only below 800 mm" in log.read_text() and "Traceback" not in log.read_text()
    assert hbw("audit", *LEVEL, *state).returncode == 0


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--to", "plc"], "write HOST:PORT, or a serial port"),
        (["--to", "5020"], "where the device is"),
        (["--to", "./port", "--baud", "0"], "--baud must be"),
        (["--to", "./port", "--baud", "1200"], "Raise --baud"),
        (["--to", "./port", "--baud", "1200", "--parity", "none"], "takes 623 ms"),
        (["--to", "./port", "--baud", "1200", "--parity", "none", "--stop-bits", "1"], "takes 567 ms"),
    ],
)
def test_wrong_flags_are_explained(tmp_path, capsys, flags, cause):
    assert main([*map(str, GUARD), "--state-dir", str(tmp_path), *flags]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.campaign
def test_under_a_flood_and_fuzzing_reflexes_come_and_nothing_forbidden_arrives(tmp_path):
    report = measure(tmp_path, requests=2000, reflexes=10, seed=2)
    assert report["still_serves"] and not report["forbidden_write_arrived"]
    assert sum(report["answers"].values()) == 20_000
