"""A machine as one short TOML file, or by the name of a model. docs/machines.md describes the format."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from attestation.errors import BadInput, printable
from attestation.textfile import read_toml
from warehouse.geometry import CONVEYOR_ROOM, DEFAULT_CALIBRATION, PLACES, Calibration, Place, Position, Room
from warehouse.vocabulary import BAYS

VERSION = 1
MAX_FILE_BYTES = 64 * 1024

_OLDER = Calibration.from_grid((760, 1375, 1980), (85, 450, 850), Position(15, 740))
# Its programs name the lower end of the lift at the conveyor too.
_OLDER_ROOMS: dict[Place, Room] = dict.fromkeys(BAYS, Room(lifted=-34, over=-34, under=-26, down=-26))
_OLDER_ROOMS["conveyor"] = Room(top=CONVEYOR_ROOM.top, lifted=-46, under=-44, over=-17, down=-15)
# The vendor's PLC program, in 9 V pulses. Each place is the lower end of its lift of 97.
_24V = Calibration.from_grid((755, 1368, 1989), (105, 461, 855), Position(5, 737))
_24V_ROOMS: dict[Place, Room] = dict.fromkeys(BAYS, Room(top=-140, lifted=-53, over=-53, under=-45, down=-45))
_24V_ROOMS["conveyor"] = Room(top=CONVEYOR_ROOM.top, lifted=-65, under=-63, over=-35, down=-33)
MODELS = {
    "default": DEFAULT_CALIBRATION,
    "536629": Calibration(positions=_OLDER.positions, lift=60, rooms=_OLDER_ROOMS),
    "24v": Calibration(positions=_24V.positions, lift=70, rooms=_24V_ROOMS, wiring="24v"),
}


def machine_named(name: str) -> Calibration:
    """A model, or a file."""
    if name.lower() not in MODELS and not Path(name).exists():
        raise BadInput(f"{printable(name)} is neither a machine file nor a model: {', '.join(MODELS)}")
    return MODELS.get(name.lower()) or read(Path(name))


def read(path: Path) -> Calibration:
    document = read_toml(path, MAX_FILE_BYTES)
    try:
        return _machine(document)
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None


def text_of(machine: Calibration, remarks: Sequence[str] = ()) -> str:
    document: dict[str, Any] = {"version": VERSION, "lift": machine.lift}
    document |= {"model": "24v"} if machine.wiring == "24v" else {}
    for place in PLACES:
        room = machine.room(place)
        spelled = machine.positions[place]._asdict() | room.model_dump(exclude={"closed"})
        document[place] = {"closed": True} if room.closed else spelled
    return "".join(f"# {remark}\n" for remark in remarks) + tomli_w.dumps(document)


def _machine(document: dict[str, Any]) -> Calibration:
    if document.get("version") != VERSION:
        raise BadInput(f"this hbw reads machine files that begin with `version = {VERSION}`")
    _require_known("", document, ("version", "model", "lift", "bays", *PLACES))
    if not (model := MODELS.get(str(document.get("model", "default")).lower())):
        raise BadInput(f"model must be one of {', '.join(MODELS)}")
    common = _section(document, "bays", ("columns", "rows"))
    columns, rows = (_three(common, key) for key in ("columns", "rows"))
    positions: dict[Place, Position] = {}
    rooms: dict[Place, Room] = {}
    for place in PLACES:
        own, (x, y) = _section(document, place, ("x", "y")), model.positions[place]
        keys = model.room(place).model_dump()
        if place != "conveyor":
            x, y = columns[int(place[1]) - 1] if columns else x, rows["ABC".index(place[0])] if rows else y
            keys |= common
        positions[place] = Position(
            _whole(f"{place}.x", own.pop("x", x)), _whole(f"{place}.y", own.pop("y", y))
        )
        try:
            rooms[place] = Room.model_validate(keys | own, strict=True)
        except ValidationError as error:
            raise _explained(error, place if own or place == "conveyor" else "bays") from None
    unusual = {place: room for place, room in rooms.items() if room != DEFAULT_CALIBRATION.room(place)}
    try:
        lift = _whole("lift", document.get("lift", model.lift))
        return Calibration(positions=positions, lift=lift, rooms=unusual, wiring=model.wiring)
    except ValidationError as error:
        raise _explained(error, "") from None


def _section(document: dict[str, Any], name: str, own_keys: Sequence[str]) -> dict[str, Any]:
    if not isinstance(section := document.get(name, {}), dict):
        raise BadInput(f"{name} must be a section, as in [{name}]")
    _require_known(f"{name}.", section, (*own_keys, *Room.model_fields))
    return dict(section)


def _require_known(lead: str, section: dict[str, Any], known: Sequence[str]) -> None:
    for key in section:
        if key not in known:
            raise BadInput(f"unknown key {lead}{printable(key, 40)}; use {', '.join(known)}")


def _three(section: dict[str, Any], key: str) -> list[int]:
    given = section.pop(key, None)
    if given is not None and not (isinstance(given, list) and len(given) == 3):
        raise BadInput(f"bays.{key} must be a list of three positions")
    return [_whole(f"bays.{key}", one) for one in given or ()]


def _whole(key: str, value: object) -> int:
    if not isinstance(value, int) or isinstance(value, bool):
        raise BadInput(f"{key} must be a whole number of pulses")
    return value


def _explained(error: ValidationError, section: str) -> BadInput:
    first = error.errors()[0]
    key, cause = ".".join(filter(None, [section, *map(str, first["loc"])])), first["msg"]
    return BadInput(
        f"{key}: " * bool(key) + cause.removeprefix("Value error, ").replace("Input should", "it should")
    )
