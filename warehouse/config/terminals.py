"""The [driver.terminals] section: how a 24 V warehouse is wired to its I/O."""

from typing import Annotated, Literal

from pydantic import Field

from warehouse.config.section import FilePath, HostAndPort, Section

Address = Annotated[int, Field(ge=0, le=65_000)]
Name = Annotated[str, Field(min_length=1, max_length=64)]
Sign = Literal[1, -1]
MotorName = Literal["belt", "x", "y", "fork"]
EVERY_MOTOR: tuple[MotorName, ...] = ("belt", "x", "y", "fork")


class TerminalsConfig(Section):
    """examples/hbw.toml explains each key."""

    counts_per_pulse: float = Field(default=3.8, ge=0.5, le=100)
    signs: tuple[Sign, Sign] | None = None
    full_speed: float = Field(default=187.0, ge=50, le=500)
    powered: tuple[MotorName, ...] = ()
    watchdog: Literal["device", "beckhoff", "wago", "none"] = "device"
    watchdog_seconds: float = Field(default=0.1, ge=0.05, le=1)
    latency_seconds: float = Field(default=0.05, ge=0.03, le=0.3)
    lock_step: bool = False

    modbus: HostAndPort | None = None
    unit: int = Field(default=1, ge=0, le=255)
    inputs_at: Address = 0
    outputs_at: Address = 0
    read_back_at: Address | None = None
    counts_at: tuple[Address, Address] = (0, 2)
    count_bits: Literal[16, 32] = 32
    word_order: Literal["big", "little"] = "big"
    powers_at: Address = 0
    full_power: int = Field(default=1000, ge=1, le=65_535)

    process_image: FilePath | None = None
    pictory: FilePath | None = None
    name_pattern: Name = "{}"
    input_names: tuple[Name, Name, Name, Name, Name, Name] = ("I_1", "I_2", "I_3", "I_4", "I_11", "I_12")
    output_names: Annotated[tuple[Name, ...], Field(min_length=8, max_length=8)] = tuple(
        f"O_{number}" for number in range(1, 9)
    )
    counter_names: tuple[Name, Name] = ("Counter_7", "Counter_9")
    power_names: tuple[Name, Name, Name, Name] = ("PWM_9", "PWM_10", "PWM_11", "PWM_12")
