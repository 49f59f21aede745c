"""What can be said of a TXT and its sensors while nothing moves."""

from warehouse.config.driver import LEARNED_KEYS, DriverConfig
from warehouse.driver_status import Check, Telemetry
from warehouse.vocabulary import Bay
from warehouse.wiring import Sensor

# The fork runs on past its switch for up to two exchanges.
_SLOWEST_EXCHANGE_SECONDS = 0.05
# The oldest firmware that ftrobopy's own `ftrobopy` class accepts.
_OLDEST_FIRMWARE = (4, 1, 5)


def link(address: object, exchange_seconds: float) -> Check:
    ok = exchange_seconds <= _SLOWEST_EXCHANGE_SECONDS
    message = f"{address} answers in {exchange_seconds * 1000:.1f} ms"
    return Check(name="link", ok=ok, message=message if ok else f"{message}, which is too slow; use a cable")


def firmware(device: str, version: str) -> Check:
    ok = tuple(map(int, version.split("."))) >= _OLDEST_FIRMWARE
    mend = "" if ok else "; ftrobopy needs 4.1.5 or later"
    return Check(name="firmware", ok=ok, message=f"{device}, version {version}{mend}")


def sensors(telemetry: Telemetry, config: DriverConfig, waiting: Bay | None = None) -> list[Check]:
    read = telemetry.inputs
    found = [
        _reference_switch("x", Sensor.X_HOME, read, telemetry.x, config),
        _reference_switch("y", Sensor.Y_HOME, read, telemetry.y, config),
        _fork_switches(bool(read[Sensor.FORK_RETRACTED]), bool(read[Sensor.FORK_EXTENDED]), waiting),
    ]
    if config.light_barriers:
        found += [
            _barrier("inner", Sensor.INNER_BARRIER, read),
            _waiting_container(waiting, read) if waiting else _barrier("outer", Sensor.OUTER_BARRIER, read),
        ]
    return found


def set_keys(config: DriverConfig) -> list[Check]:
    return [
        Check(
            name="set key", ok=True, message=f"driver.{key} = {getattr(config, key):g} overrules the record"
        )
        for key in sorted(LEARNED_KEYS - config.left_to_learn)
    ]


def _reference_switch(
    axis: str, switch: Sensor, read: tuple[int, ...], position: int | None, config: DriverConfig
) -> Check:
    ok = not (read[switch] and position is not None and position > config.drift_pulses)
    message = "open" if not read[switch] else "pressed" if ok else f"pressed, but {axis} is at {position}"
    return Check(name=f"{axis} switch", ok=ok, message=message, port=switch.port)


def _fork_switches(retracted: bool, extended: bool, waiting: Bay | None) -> Check:
    if waiting and extended and not retracted:
        return Check(name="fork switches", ok=True, message="extended, as a container waits", port="I6")
    message = {
        (True, False): "retracted",
        (True, True): "both I6 and I7 are pressed; one is stuck or wired as normally closed",
        (False, True): "extended; run `hbw reconcile`, or swap I6 and I7 if it is retracted",
        (False, False): "between its ends; run `hbw reconcile`, or check I6 if it is retracted",
    }[retracted, extended]
    return Check(name="fork switches", ok=retracted and not extended, message=message, port="I6")


def _waiting_container(bay: Bay, read: tuple[int, ...]) -> Check:
    seen = not read[Sensor.OUTER_BARRIER]
    message = (
        f"sees the container of {bay}" if seen else f"clear, but the container of {bay} should wait there"
    )
    return Check(name="outer barrier", ok=seen, message=message, port=Sensor.OUTER_BARRIER.port)


def _barrier(name: str, barrier: Sensor, read: tuple[int, ...]) -> Check:
    message = "clear" if read[barrier] else "interrupted; clear the belt, or check the lamp and the wires"
    return Check(name=f"{name} barrier", ok=bool(read[barrier]), message=message, port=barrier.port)
