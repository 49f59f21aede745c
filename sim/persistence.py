"""The machine outlives its process, as a real one outlives a crash of the PC.

`plant.json` holds everything and is replaced when the load, the incidents or the faults change. `pose`
holds what changes in every cycle, and takes one small write. Neither is synced: they must survive
kill -9, not a power cut.
"""

import contextlib
import os
import struct
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import ValidationError

from attestation.disk import write_whole
from attestation.errors import BadInput
from attestation.locking import exclusively
from attestation.textfile import read_text
from sim.load import Container
from sim.machine import Machine
from warehouse.config.sim import SimConfig
from warehouse.geometry import Calibration, Place, Position
from warehouse.sim_faults import OF_THE_LINK, InjectedFault, make_fault
from warehouse.vocabulary import Value, Workpiece

MAX_FILE_BYTES = 256 * 1024
_POSE = struct.Struct("<2Q4d")


class _Pose(NamedTuple):
    cycles: int
    motor_cycles: int
    x: float
    y: float
    fork: float
    belt: float


class _Saved(Value):
    # Since 2, the calibration has the room in each place.
    version: Literal[1, 2]
    pose: _Pose
    calibration: Calibration
    rack: list[Container]
    on_fork: Container | None
    on_belt: Container | None
    set_aside: list[Container]
    collisions: int
    drops: int
    incidents: list[str]
    faults: list[InjectedFault]


class SavedMachine:
    def __init__(self, folder: Path, config: SimConfig, pose_file: int) -> None:
        self.machine = Machine(config)
        self._path = folder / "plant.json"
        self._pose_file = pose_file
        self._revision = -1
        self._pose = self._current_pose()
        if self._path.exists():
            self._restore(self._read())
        else:
            os.ftruncate(pose_file, 0)

    def save(self) -> None:
        """Cheap enough to call after every cycle."""
        plant = self.machine.plant
        pose = self._current_pose()
        if plant.revision != self._revision:
            self._write(pose)
            self._revision = plant.revision
        elif pose[1:] == self._pose[1:]:
            return
        os.pwrite(self._pose_file, _POSE.pack(*pose), 0)
        self._pose = pose

    def _current_pose(self) -> _Pose:
        plant = self.machine.plant
        positions = plant.x.position, plant.y.position, plant.fork.position, plant.load.belt_position
        return _Pose(plant.cycles, plant.motor_cycles, *positions)

    def _write(self, pose: _Pose) -> None:
        machine, load, incidents = self.machine, self.machine.plant.load, self.machine.plant.incidents
        saved = _Saved(
            version=2,
            pose=pose,
            calibration=Calibration(positions=dict(machine.rack), rooms=dict(machine.plant.rooms)),
            rack=list(load.rack.values()),
            on_fork=load.on_fork,
            on_belt=load.on_belt,
            set_aside=load.set_aside,
            collisions=incidents.collisions,
            drops=incidents.drops,
            incidents=list(incidents.latest),
            # A TXT that starts again has the faults of its link behind it.
            faults=[fault for fault in machine.faults if fault.name not in OF_THE_LINK],
        )
        write_whole(self._path, saved.model_dump_json())

    def _read(self) -> _Saved:
        try:
            return _Saved.model_validate_json(read_text(self._path, MAX_FILE_BYTES))
        except ValidationError as error:
            newer = any(e["loc"] == ("version",) and e["type"] == "literal_error" for e in error.errors())
            cause = "has a format version that this hbw does not know" if newer else "is damaged"
            raise BadInput(f"{self._path} {cause}; delete it to start with an empty rack") from None

    def _restore(self, saved: _Saved) -> None:
        machine, plant, load = self.machine, self.machine.plant, self.machine.plant.load
        machine.rebuild(saved.calibration)
        for fault in saved.faults:
            if machine.can_have(fault):
                machine.add_fault(make_fault(fault.name, fault.parameters, fault.seed))
        load.rack = {container.home: container for container in saved.rack}
        load.on_fork, load.on_belt, load.set_aside = saved.on_fork, saved.on_belt, saved.set_aside
        plant.incidents.collisions, plant.incidents.drops = saved.collisions, saved.drops
        plant.incidents.latest.extend(saved.incidents)
        pose = saved.pose
        if len(data := os.pread(self._pose_file, _POSE.size, 0)) == _POSE.size:
            pose = max(pose, _Pose(*_POSE.unpack(data)), key=lambda pose: pose.cycles)
        plant.cycles, plant.motor_cycles, load.belt_position = pose.cycles, pose.motor_cycles, pose.belt
        plant.set_pose(pose.x, pose.y, pose.fork)
        machine.refresh()


@contextlib.contextmanager
def saved_machine(folder: Path, config: SimConfig) -> Iterator[SavedMachine]:
    with exclusively(folder, "a simulator"):
        pose_file = os.open(folder / "pose", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            yield SavedMachine(folder, config, pose_file)
        finally:
            os.close(pose_file)


def rearrange(
    folder: Path,
    config: SimConfig,
    workpieces: Sequence[Workpiece | None] | None = None,
    positions: Mapping[Place, Position] | None = None,
    calibration: Calibration | None = None,
) -> None:
    """Restocks a stopped simulator, or moves its bays and its conveyor."""
    with saved_machine(folder, config) as saved:
        if workpieces is not None:
            saved.machine.restock(workpieces)
        if calibration is not None:
            saved.machine.rebuild(calibration)
        if positions is not None:
            saved.machine.rebuild_rack(positions)
        saved.save()
