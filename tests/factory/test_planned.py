"""The factory and the vendor's files under `planned`, where a container waits at the conveyor."""

import json

import pytest

from drivers.record import Record
from hbw.cli import main
from tests.factory.support import STATE, Factory, Mosquitto, Peer
from tests.factory.test_gripper import Robot
from tests.support.stack import QUICK, Stack
from tests.support.tools import eventually
from warehouse.vendor import files
from warehouse.vocabulary import BAYS, Workpiece

BLUE = Workpiece(color="blue", id="04b1")
STOCK = dict.fromkeys(BAYS) | {"A3": BLUE}


def test_export_warns_of_what_the_vendors_files_cannot_say_and_import_refuses(tmp_path, capsys):
    with Record.open(tmp_path / "driver") as record:
        record.write(stock=STOCK, waiting="C1", out_of_use=("B2",))
    state, storage = ["--state-dir", str(tmp_path)], tmp_path / files.STORAGE_FILE
    assert main(["export", "--json", "-o", str(tmp_path), *state]) == 0
    waiting, out_of_use = json.loads(capsys.readouterr().out)["warnings"]
    assert "put it into C1" in waiting and "B2 is out of use" in out_of_use
    assert files.read(storage).stock == STOCK
    assert main(["import", str(storage), *state]) == 1
    assert "hbw reconcile --container belt" in capsys.readouterr().err


def test_keeping_the_vendors_program_is_refused(tmp_path, capsys):
    flags = "--factory", "stock", "--protocol", "planned", "--port", "0", "--state-dir", str(tmp_path)
    assert main(["up", *flags]) == 2
    assert "cannot be used while the vendor's program moves the motors" in capsys.readouterr().err


@pytest.mark.campaign
def test_the_gripper_uses_a_waiting_container_and_an_import_between_two_runs_latches_nothing(tmp_path):
    def waiting():
        return eventually(lambda: not (status := stack.status()).busy and status.driver.waiting)

    (tmp_path / "stock").write_text(files.storage_text(STOCK))
    with Mosquitto(tmp_path) as broker, Peer(broker.address) as peer:
        config = f'warehouse.idle_seconds = 0\nfactory.broker = "{broker.address}"\n{QUICK}'
        stack = Stack(tmp_path, "--protocol", "planned", config=config)
        with stack:
            robot = Robot(factory := Factory(broker, stack, peer))
            robot.deliveries.append("RED")
            robot.until(lambda: robot.codes == [1, 2])
            fetched_ahead = eventually(lambda: (bay := waiting()) != "C1" and bay)

            # The ack is there before the gripper has made a move.
            robot.deliveries.append("WHITE")
            robot.until(lambda: robot.codes == [1, 2, 1])
            cycles = stack.status().plant.motor_cycles
            eventually(lambda: len(robot.acks) == 2)
            assert stack.status().plant.motor_cycles == cycles
            robot.program.order = "RED"
            robot.until(lambda: 4 in robot.codes)
            assert robot.taken == ["red"] and waiting() == "C1" and len(robot.acks) == 3
            peer.until(STATE, lambda state: state["code"] == 1)
            assert {bay: piece["type"] for bay, piece in peer.stock().items()} == {fetched_ahead: "WHITE"}
            assert not any("None" in state["description"] for state in peer.on(STATE))
            factory.settled()
            assert stack.status().plant.drops == 0

            assert "put it into C1" in stack.hbw("export", "-o", tmp_path).stderr
            assert stack.hbw("reconcile", "--container", "belt").returncode == 0
            assert stack.hbw("reset").returncode == 0
        assert stack.hbw("import", tmp_path / "stock").returncode == 0
        with stack:
            assert stack.job("retrieve", "blue").outcome == "done"
        assert stack.hbw("audit").returncode == 0
