"""Random 24 V machines, each of which does a store and a retrieve after the doctor and a calibration alone.

The owner says which motors have power control, and sets what the doctor advises. A machine fails on any
other fault, and on a collision, a drop or a wrong stock.
"""

import re
import sys
from dataclasses import dataclass
from random import Random
from typing import get_args

from attestation.errors import Refused
from hil.bridged import BridgedMachine
from hil.campaigns.machines import campaign
from hil.lockstep import Bench, bench
from sim.terminals import TIMES
from warehouse.config.sim import SimConfig
from warehouse.config.terminals import EVERY_MOTOR, TerminalsConfig
from warehouse.driver_status import Part
from warehouse.geometry import X_LIMIT, Y_LIMIT, Position
from warehouse.vocabulary import BAYS, Workpiece


@dataclass(frozen=True)
class Draw:
    sim: SimConfig
    settings: TerminalsConfig
    cycle_ms: int
    pose: tuple[float, float]
    full: int

    def __str__(self) -> str:
        keys = self.sim.model_dump(exclude_unset=True) | {"powered": self.settings.powered}
        return f"{keys}, cycles of {self.cycle_ms} ms"


def draw(seed: int) -> Draw:
    random = Random(seed)
    times = {key: round(usual * random.uniform(0.9, 1.1), 2) for key, usual in TIMES.items()}
    counting = {
        "counts_per_pulse": round(random.uniform(*random.choice(((3.73, 3.84), (1.90, 1.96)))), 2),
        "count_signs": (random.choice((1, -1)), random.choice((1, -1))),
    }
    pose = random.uniform(0, X_LIMIT), random.uniform(0, Y_LIMIT)
    return Draw(
        SimConfig.model_validate(times | counting),
        TerminalsConfig(powered=random.choice(((), (), ("x", "y"), EVERY_MOTOR))),
        cycle_ms=random.choice((5, 10, 20, 30, 40, 50)),
        pose=random.choice((pose, pose, (0, 0))),
        full=random.randrange(len(BAYS)),
    )


async def _doctor(rig: Bench) -> None:
    for part in sorted(get_args(Part), key=lambda part: part != "fork"):
        if (check := await rig.panel.test_motor(part)).ok is False:
            raise Refused(check.message)
    await rig.panel.home()
    await rig.panel.measure("axes")


async def run(drawn: Draw) -> list[str]:
    """Returns what went wrong. The driver polls no faster than every 10 ms."""
    stock = [Workpiece(color="white")] * drawn.full + [None] * (len(BAYS) - drawn.full)
    machine = BridgedMachine(drawn.sim, stock, drawn.settings, max(drawn.cycle_ms // 10, 1))
    machine.plant.set_pose(*drawn.pose, 0.0)
    machine.refresh()
    while True:
        async with bench(machine) as rig:
            _calibrate(rig, drawn.sim.counts_per_pulse / machine.settings.counts_per_pulse)
            try:
                await _doctor(rig)
                await rig.measure()
            except Refused as error:
                advice = re.search(r"counts_per_pulse = ([\d.]+)", str(error))
                if not advice or machine.settings != drawn.settings:
                    return [f"the doctor has failed: {error}", *rig.harm]
                rig.coast(1.0)
                machine.settings = machine.settings.model_copy(update={"counts_per_pulse": float(advice[1])})
                continue
            problem = await rig.job("store", "red") or await rig.job("retrieve", "red")
            rig.coast(0.3)
            return [f"a false alarm: {problem}"] * bool(problem) + rig.harm


def _calibrate(rig: Bench, scale: float) -> None:
    """Teaching finds each place at its true position, in the driver's own pulses."""
    if abs(scale - 1) < 0.1:
        taught = {
            place: Position(round(x * scale), round(y * scale))
            for place, (x, y) in rig.plant.positions.items()
        }
        rig.service.write(calibration=rig.service.calibration.moved(taught))


def main() -> int:
    return campaign(__doc__, draw, run)


if __name__ == "__main__":
    sys.exit(main())
