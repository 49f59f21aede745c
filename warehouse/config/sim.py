"""The [sim] section."""

from typing import Annotated, Literal

from pydantic import Field

from warehouse.config.section import FilePath, HostAndPort, Section
from warehouse.config.terminals import Sign
from warehouse.vocabulary import Color


class SimConfig(Section):
    # Plant seconds per second, or "max" for lock step at full speed.
    speed: Annotated[float, Field(ge=0.1, le=100)] | Literal["max"] = 4.0
    # Where the emulated TXT listens. It also takes the port two above, as a real one does.
    txt: HostAndPort = "127.0.0.1:65000"
    # Where to offer the hardware stop line over RFC 2217. If set, the motors have no power without it.
    safety_line: HostAndPort | None = None
    # Emulated stations on factory.broker: the gripper, or the vendor's program in the TXT server's place.
    station: Literal["gripper", "warehouse"] | None = None
    # Where to run a broker of its own. It takes any login, so it stays on loopback.
    broker: HostAndPort | None = None
    # Someone takes the workpiece out of a container at the end of the belt, or puts one of this color in.
    hand_over: Color | None = None
    # Off, a motor that has gone its distance takes a new one only together with another PWM value.
    restart_at_same_pwm: bool = True
    # On, a motor that has gone its distance runs on without one if its PWM value changes, as on a TXT 4.0.
    runs_on_at_new_pwm: bool = False

    # Where the 24 V model's terminals are served, in place of a TXT. `hbw sim --model 24v` sets it.
    modbus: HostAndPort | None = None
    # Or the folder of a Revolution Pi's process image.
    revpi: FilePath | None = None
    # On Modbus, the plant makes one cycle for each write of the coils. `hbw up` sets it for its own driver.
    lock_step: bool = False
    # -1 for a counter that falls as its axis leaves the reference switch.
    count_signs: tuple[Sign, Sign] = (1, 1)
    # With no request for this long, its outputs go off. 0 is no watchdog.
    watchdog_seconds: float = Field(default=0, ge=0, le=3600)
    # Its counts for each pulse of the 9 V model: about 3.8 on a Siemens PLC, and 1.9 on a Revolution Pi.
    counts_per_pulse: float = Field(default=3.8, ge=0.1, le=100)

    # Speeds and times are those in the logs of two labs. Coast and powers are estimates.
    # Pulses per second at full power.
    x_speed: float = Field(default=150.0, ge=20, le=1000)
    y_speed: float = Field(default=150.0, ge=20, le=1000)
    # How many pulses an axis runs on when it is switched off at full speed.
    x_coast: float = Field(default=4.0, ge=0, le=100)
    y_coast: float = Field(default=4.0, ge=0, le=100)
    # From one switch of the fork to the other, at full power.
    fork_seconds: float = Field(default=5.3, ge=0.2, le=20)
    # How long the fork's motor runs at full power, after a change of direction, before the fork follows.
    fork_release_seconds: float = Field(default=0.35, ge=0, le=2)
    # A motor turns only above this PWM value, of 512.
    start_power: int = Field(default=64, ge=0, le=400)
    # How much more than that y needs on its way up.
    y_rise_power: int = Field(default=0, ge=0, le=100)
    # A container's way from one end of the belt to the other. The vendor allows it 1.0 s.
    belt_seconds: float = Field(default=1.0, ge=0.1, le=20)
