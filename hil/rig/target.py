"""The target file: which machine the tests run on, who does its hand-overs, and its limits."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from attestation.errors import BadInput, printable
from attestation.net.address import TcpAddress, parse_host_and_port
from attestation.textfile import read_toml
from warehouse.config import MAX_FILE_BYTES, Config, load_config
from warehouse.config.section import FilePath, HostAndPort, Section

VERSION = 1
Kind = Literal["simulator", "txt", "terminals", "factory"]


class Limit(Section):
    min: float | None = None
    max: float | None = None

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give min, max or both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("min is above max")
        return self


class OperatorChoice(Section):
    """With neither key, a person at the terminal."""

    # A program and its first arguments. It is given `place COLOR ID` or `take COLOR ID`.
    command: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    # The state folder of the `hbw sim` that stands in for the machine.
    simulator: FilePath | None = None


class TargetFile(Section):
    version: Literal[1]
    kind: Kind
    name: str = Field(default="", max_length=100)
    # The TXT, the Modbus terminals, or the factory's broker. It may be left to `config`.
    address: HostAndPort | None = None
    # A configuration as for `hbw up`.
    config: FilePath | None = None
    # The folder whose record holds this machine's stock and calibration.
    state_dir: FilePath | None = None
    allow_unconfined: bool = False
    operator: OperatorChoice = OperatorChoice()
    limits: dict[str, Limit] = Field(default_factory=dict)


@dataclass(frozen=True)
class Target:
    keys: TargetFile
    # What the stack is started with.
    config: Config
    folder: Path

    @property
    def is_hardware(self) -> bool:
        return self.keys.kind != "simulator"

    @property
    def has_signals(self) -> bool:
        return self.config.driver.moves_motors

    @property
    def is_planned(self) -> bool:
        return self.config.warehouse.protocol == "planned"

    @property
    def address(self) -> str | None:
        return self.config.driver.address if self.has_signals else self.config.factory.broker

    @property
    def host(self) -> TcpAddress | None:
        """A Revolution Pi's process image has none."""
        return (
            parse_host_and_port(self.address)
            if self.address and self.config.driver.backend != "revpi"
            else None
        )

    @property
    def machine(self) -> str:
        protocol = ", under the protocol planned" if self.is_planned else ""
        if not self.is_hardware:
            return f"the simulator{protocol}"
        what = {"txt": "the TXT", "terminals": "the 24 V terminals", "factory": "the stock factory"}[
            self.keys.kind
        ]
        played = ", played by a simulator" if self.keys.operator.simulator else ""
        return f"{what} at {self.address}{played}{protocol}"


def load_target(path: Path | None, protocol: str | None = None) -> Target:
    """Without a file, the simulator. `protocol` takes the place of the configured one."""
    if path is None:
        return _target(TargetFile(version=1, kind="simulator"), Path.cwd(), protocol)
    folder = path.absolute().parent
    document = read_toml(path, MAX_FILE_BYTES)
    try:
        if document.get("version") != VERSION:
            raise BadInput(f"this hbw reads target files that begin with `version = {VERSION}`")
        return _target(TargetFile.model_validate(document, context={"folder": folder}), folder, protocol)
    except ValidationError as error:
        first = error.errors()[0]
        key = printable(".".join(map(str, first["loc"])), 80)
        reason = "no such key; see docs/hil.md" if first["type"] == "extra_forbidden" else first["msg"]
        raise BadInput(f"{path}: {key}: {reason.removeprefix('Value error, ')}") from None
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None


def _target(keys: TargetFile, folder: Path, protocol: str | None) -> Target:
    given = load_config(keys.config)
    # Not [endpoints], [hmi] or a gateway's broker: nobody but the tests may ask this stack for a move.
    sections: dict[str, dict[str, Any]] = {
        name: getattr(given, name).model_dump(exclude_unset=True)
        for name in ("attestor", "driver", "sim", "warehouse")
    }
    # Nor may the planner start the crane by itself.
    sections["warehouse"] |= {"fetch_ahead": False, "protocol": protocol or given.warehouse.protocol}
    sections["hmi"] = {"automatic_handover": False}
    if keys.kind == "simulator":
        _check_simulator(keys, given)
        sections["sim"].setdefault("speed", "max")
    elif keys.kind == "txt":
        sections["driver"] |= {"backend": "txt", "txt": _address(keys, "driver.txt", given.driver.txt)}
    elif keys.kind == "terminals":
        if given.driver.backend != "revpi":
            address = _address(keys, "driver.terminals.modbus", given.driver.terminals.modbus)
            terminals = sections["driver"].get("terminals", {}) | {"modbus": address}
            sections["driver"] |= {"backend": "modbus", "terminals": terminals}
    else:
        broker = _address(keys, "factory.broker", given.factory.broker)
        sections["driver"] |= {"backend": "mqtt", "txt": None, "record": None}
        sections["factory"] = given.factory.model_dump(exclude_unset=True) | {"broker": broker}
    if sections["warehouse"]["protocol"] == "planned" and sections["driver"].get("backend") == "mqtt":
        raise BadInput(
            "the vendor's program chooses its own bays, so it cannot work under the protocol planned"
        )
    if keys.operator.command and keys.operator.simulator:
        raise BadInput("[operator] takes command or simulator, not both")
    if keys.kind != "simulator" and not (keys.state_dir or keys.operator.simulator):
        raise BadInput("set state_dir to the folder that `hbw up` uses for this machine: it holds the stock")
    return Target(keys, Config().updated(**sections), folder)


def _check_simulator(keys: TargetFile, given: Config) -> None:
    if keys.address or given.driver.address or (given.driver.backend == "mqtt" and given.factory.broker):
        raise BadInput('kind = "simulator" starts its own; remove the address, or choose txt or factory')
    if keys.operator.simulator:
        raise BadInput('operator.simulator is for a simulator that plays a "txt" or a "factory"')


def _address(keys: TargetFile, key: str, configured: str | None) -> str:
    if keys.address and configured and keys.address != configured:
        raise BadInput(f"address is {keys.address}, but {key} in {keys.config} is {configured}; remove one")
    if address := keys.address or configured:
        return address
    raise BadInput(f'no machine is named; set address = "HOST:PORT", or a config with {key}')
