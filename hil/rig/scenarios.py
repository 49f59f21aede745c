"""The scenarios of `hbw hil`. They start from any stock, and never ask which target they run on.

The limits take in every machine for which the driver is tested. A target file can narrow each.
"""

from itertools import pairwise
from statistics import median
from typing import Any

import pytest

from attestation.errors import Refused
from hil.rig.api import Rig
from hil.rig.stock import Stock, after, planned_round_trip, round_trip
from warehouse.vocabulary import BAYS, COLORS, Color
from warehouse.wiring import Motor

HOMINGS = 3
STOPS = 3
# A simulator at full speed may arrive before the stop does.
STOP_ATTEMPTS = 30
EXCHANGES = 30


def _in_use(rig: Rig) -> Stock:
    driver = rig.status().driver
    return tuple(
        content for bay, content in zip(BAYS, driver.bays, strict=True) if bay not in driver.out_of_use
    )


def test_link_and_sensors(rig: Rig) -> None:
    """The machine answers, its sensors agree with a crane at rest, and no fail-safe is latched."""
    assert [f"{check.name}: {check.message}" for check in rig.diagnose() if not check.ok] == []
    assert rig.status().failsafe is None


def test_exchange_time(rig: Rig) -> None:
    """The control cycle: the time from one exchange with the TXT to the next, while nothing moves."""
    for _ in range(20 * EXCHANGES):
        if len(samples := rig.signals()) >= EXCHANGES:
            break
    rig.measure("exchange_time", 1000 * median(sample.inputs.seconds for sample in samples), "ms", max=160)


def test_homing_repeatability(rig: Rig) -> None:
    """After each trip to the middle of the rack, the count is back at zero when the switch closes."""
    rig.home()
    before = len(rig.readings("x_homing_error")), len(rig.readings("y_homing_error"))
    for _ in range(HOMINGS):
        rig.go_to("B2")
        rig.home()
    errors = rig.readings("x_homing_error")[before[0] :], rig.readings("y_homing_error")[before[1] :]
    for axis, found in zip("xy", errors, strict=True):
        assert len(found) >= HOMINGS
        rig.measure(f"{axis}_homing_error", max(map(abs, found)), "pulses", max=5)


def test_stroke_times(rig: Rig) -> None:
    """Each axis over the length of the rack, and the empty fork out and in at the conveyor."""
    for place in ("A1", "C3", "A1", "conveyor"):
        rig.go_to(place)
    rig.jog("fork", +1)
    rig.jog("fork", -1)
    rig.measure("x_speed", min(rig.readings("x_speed")), "pulses/s", min=55, max=510)
    rig.measure("y_speed", min(rig.readings("y_speed")), "pulses/s", min=55, max=510)
    rig.measure("x_coast", max(rig.readings("x_coast")), "pulses", max=30)
    rig.measure("y_coast", max(rig.readings("y_coast")), "pulses", max=30)
    rig.measure("fork_stroke", max(rig.readings("fork_seconds")), "s", min=0.5, max=8.2)
    rig.measure("fork_release", max(rig.readings("fork_release_seconds")), "s", max=1.0)


def test_stop_latency(rig: Rig) -> None:
    """An emergency stop at full speed switches the motors off, and nothing moves until the reset."""
    rig.needs("signals")
    stops = []
    for _ in range(STOP_ATTEMPTS):
        rig.go_to("conveyor")
        rig.go_to("C3", wait=False)
        rig.wait_until(lambda status: not status.busy or (status.driver.telemetry.x or 0) > 300)
        stop = rig.stop()
        with pytest.raises(Refused, match="emergency stop"):
            rig.home()
        rig.reset()
        stops += [stop] if stop and stop.was_moving else []
        if len(stops) == STOPS:
            break
    assert stops, "the crane always arrived before the stop"
    rig.measure("stop_latency", 1000 * max(stop.seconds for stop in stops), "ms", max=500)
    rig.measure("stop_distance", max(stop.pulses for stop in stops), "pulses", max=30 + 2 * _stride(rig))


def _stride(rig: Rig) -> int:
    """The pulses that x usually makes in one exchange. A stop takes two exchanges to show."""
    counts = (sample.inputs.counters[Motor.X] for sample in rig.signals())
    return round(median(now - was for was, now in pairwise(counts) if now > was))


@pytest.mark.parametrize("color", COLORS)
def test_round_trip(rig: Rig, color: Color) -> None:
    """A store and a retrieve on one bay, in the order that leaves the rack as it is."""
    rig.needs("operator")
    stock = found = rig.stock
    plan = planned_round_trip if rig.protocol == "planned" else round_trip
    steps = plan(_in_use(rig), color) or pytest.skip(f"the rack is full, and holds nothing {color}")
    jobs = []
    for step in steps:
        rig.start(*step)
        jobs.append(rig.finish())
        assert jobs[-1].reply == ("NotFull" if step[0] == "store" else "HasColor")
        change = ("empty", color) if step[0] == "store" else (color, "empty")
        changes = {
            bay: (was, now) for bay, was, now in zip(BAYS, stock, rig.stock, strict=True) if was != now
        }
        assert changes == {jobs[-1].bay: change}
        assert rig.protocol == "planned" or rig.stock == after(stock, step)
        stock = rig.stock
    assert jobs[0].bay == jobs[1].bay
    assert stock == found
    rig.measure("cycle_time", max(job.seconds for job in jobs), "s", max=160)


def test_impossible_request(rig: Rig) -> None:
    """A store into a full rack, or a retrieve of a color that is not there, is answered with no."""
    rig.needs("operator")
    found = rig.status()
    missing = [color for color in COLORS if color not in _in_use(rig)]
    if missing:
        assert rig.retrieve(missing[0]).reply == "DoesNotHaveColor"
    elif "empty" not in _in_use(rig):
        assert rig.store("red").reply == "IsFull"
    else:
        pytest.skip("with this stock every request is possible")
    now = rig.status()
    assert (now.bays, now.driver.last_job, now.failsafe) == (found.bays, found.driver.last_job, None)


@pytest.mark.parametrize(
    ("fault", "parameters", "port"),
    [
        pytest.param("stalled_motor", {"motor": "x"}, "M2", id="stalled_motor"),
        pytest.param("broken_switch", {"sensor": "fork_extended"}, "I7", id="broken_switch"),
        pytest.param("jammed_belt", {}, "M1", id="jammed_belt"),
        pytest.param("missing_container", {"bay": BAYS[0]}, "I4", id="missing_container"),
    ],
)
def test_fault_is_named(rig: Rig, fault: str, parameters: dict[str, Any], port: str) -> None:
    """The job fails, the motors stop, the fail-safe names the port, and no bay is claimed wrongly."""
    rig.needs("simulator", "signals")
    rig.restock(["empty", *["white"] * 8])
    rig.inject(fault, **parameters)
    with pytest.raises(Refused, match=port):
        rig.store("red")
    status = rig.status()
    assert status.failsafe
    assert not any(status.driver.telemetry.motors)
    assert all(said in (true, "unknown") for said, true in zip(status.bays, rig.plant().bays, strict=True))


def test_link_lost_in_a_job(rig: Rig) -> None:
    """The link falls silent at the hand-over. The job fails, and its bay is unknown until someone looks."""
    rig.needs("simulator", "signals")
    rig.restock(["blue", *["empty"] * 8])
    rig.start("retrieve", "blue")
    rig.wait_until(lambda status: status.driver.job and status.driver.job.awaiting_handover)
    rig.inject("silent_link")
    status = rig.wait_until(lambda status: status.failsafe and not status.busy)
    assert "link" in str(status.failsafe)
    assert status.bays[0] == "unknown"


def test_worn_machine(rig: Rig) -> None:
    """With a long coast and lost pulses, jobs still end well, and the record matches the plant."""
    rig.needs("simulator", "signals")
    rig.restock(["white"] * 8 + ["empty"])
    rig.inject("coasting", pulses=15)
    rig.inject("lost_pulses", seed=1)
    # The driver learns the new coast from its moves.
    rig.go_to("B2")
    assert rig.store("blue").bay == rig.retrieve("blue").bay == BAYS[-1]
    assert rig.stock == rig.plant().bays
