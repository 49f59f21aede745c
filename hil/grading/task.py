"""What a class's programs must do. docs/teaching.md describes the task file."""

import json
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from attestation.errors import BadInput, printable
from attestation.textfile import read_text, read_toml
from sim.revpi import pictory
from warehouse.config.section import FilePath, Section
from warehouse.config.sim import SimConfig
from warehouse.geometry import Calibration
from warehouse.machine_file import MODELS, machine_named
from warehouse.sim_faults import OF_THE_LINK, OF_THE_STOP_LINE, make_fault
from warehouse.vocabulary import BAYS, Bay, Color, Operation

MAX_FILE_BYTES = 64 * 1024
MAX_PICTORY_BYTES = 2**20
# It is passed on in the environment.
_MAX_VARIABLE_BYTES = 120_000
Moment = Literal["start", "lifted", "on_belt", "handed_over"]
Stock = dict[Bay, Color]


class Scenario(Section):
    operation: Operation = "store"
    color: Color = "red"
    # Where a stored workpiece must end. By default any bay will do.
    bay: Bay | None = None
    stock: Stock | None = None
    fault: str | None = None
    parameters: dict[str, str | float] = Field(default_factory=dict)
    begins: Moment = "start"

    @model_validator(mode="after")
    def _can_be_run(self) -> Self:
        try:
            name = self.fault and make_fault(self.fault, self.parameters).name
        except BadInput as error:
            raise ValueError(str(error)) from None
        if name in (*OF_THE_LINK, *OF_THE_STOP_LINE):
            raise ValueError(f"no program can stop a motor after {name}")
        return self


SCENARIOS = {
    "store": Scenario(),
    "retrieve": Scenario(operation="retrieve"),
    "jammed_belt": Scenario(fault="jammed_belt"),
    "missing_container": Scenario(fault="missing_container", begins="lifted"),
    "stalled_motor": Scenario(fault="stalled_motor", begins="lifted"),
}


class Limits(Section):
    plant_seconds: float = Field(default=300, ge=1, le=3600)
    wall_seconds: float = Field(default=180, ge=1, le=3600)
    output_kilobytes: int = Field(default=1000, ge=1, le=100_000)


class Task(Section):
    version: Literal[1]
    # In place of Python. `{program}` is the program's file or folder. Such a program runs in real time.
    command: Annotated[tuple[str, ...], Field(max_length=50)] = ()
    real_time: bool = False
    # A Revolution Pi's piCtory file whose first module is the warehouse's DIO. By default our own.
    pictory: FilePath | None = None
    # What follows the program's name.
    arguments: Annotated[tuple[str, ...], Field(max_length=50)] = ("{operation}", "{color}")
    machine: str = "default"
    sim: SimConfig = SimConfig()
    stock: Stock | None = None
    limits: Limits = Limits()
    # The names that are run, unless the command line chooses.
    run: tuple[str, ...] = ()
    scenarios: dict[str, Scenario] = Field(default_factory=dict, max_length=100)

    @field_validator("scenarios", mode="before")
    @classmethod
    def _change_the_shipped_ones(cls, given: object) -> object:
        if not isinstance(given, dict):
            return given
        shipped = {name: scenario.model_dump(exclude_unset=True) for name, scenario in SCENARIOS.items()}
        return {
            name: shipped.get(name, {}) | keys if isinstance(keys, dict) else keys
            for name, keys in given.items()
        }

    @property
    def calibration(self) -> Calibration:
        return machine_named(self.machine)

    @property
    def pictory_text(self) -> str:
        try:
            text = read_text(self.pictory, MAX_PICTORY_BYTES) if self.pictory else json.dumps(pictory())
            compact = json.dumps(json.loads(text), separators=(",", ":"))
        except (ValueError, RecursionError):
            raise BadInput(f"{self.pictory} is no piCtory file") from None
        if len(compact) > _MAX_VARIABLE_BYTES:
            raise BadInput(
                f"{self.pictory} has too many modules; leave out those that the program does not use"
            )
        return compact

    def chosen(self, names: list[str]) -> dict[str, Scenario]:
        known, found = SCENARIOS | self.scenarios, {}
        for name in names or self.run or self.scenarios or known:
            if name not in known:
                raise BadInput(
                    f"there is no scenario {printable(name, 40)}; choose from {printable(', '.join(known))}"
                )
            found[name] = self._stocked(name, known[name])
        return found

    def arguments_for(self, scenario: Scenario) -> list[str]:
        words = list(self.arguments)
        for key, value in (
            ("operation", scenario.operation),
            ("color", scenario.color),
            ("bay", scenario.bay),
        ):
            words = [word.replace(f"{{{key}}}", value or _first_fitting(scenario) or "") for word in words]
        return words

    def _stocked(self, name: str, scenario: Scenario) -> Scenario:
        """A program that is told no stock must be able to use any bay."""
        usual = dict.fromkeys(BAYS if scenario.operation == "retrieve" else (), scenario.color)
        stock = next(one for one in (scenario.stock, self.stock, usual) if one is not None)
        scenario = scenario.model_copy(update={"stock": stock})
        if not _first_fitting(scenario):
            raise BadInput(f"with its stock, no program can pass the scenario {printable(name, 40)}")
        return scenario


def load_task(path: Path | None) -> Task:
    if path is None:
        return Task(version=1)
    try:
        task = Task.model_validate(
            read_toml(path, MAX_FILE_BYTES), context={"folder": path.absolute().parent}
        )
    except ValidationError as error:
        first = error.errors()[0]
        cause = "there is no such key" if first["type"] == "extra_forbidden" else first["msg"]
        key = printable(".".join(map(str, first["loc"])), 80)
        raise BadInput(f"{path}: {key}: {cause.removeprefix('Value error, ')}") from None
    machine = task.machine if task.machine.lower() in MODELS else str(path.absolute().parent / task.machine)
    _ = machine_named(machine), task.pictory_text
    return task.model_copy(update={"machine": machine})


def _first_fitting(scenario: Scenario) -> Bay | None:
    wanted = scenario.color if scenario.operation == "retrieve" else None
    bays = [scenario.bay] if scenario.bay else BAYS
    return next((bay for bay in bays if (scenario.stock or {}).get(bay) == wanted), None)
