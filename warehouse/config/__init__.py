"""The one configuration file: optional, TOML, and refused whole if any key is wrong."""

import difflib
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from attestation.errors import BadInput, printable
from attestation.textfile import read_toml
from warehouse.config.attestor import AttestorConfig
from warehouse.config.driver import DriverConfig
from warehouse.config.endpoints import EndpointsConfig
from warehouse.config.factory import FactoryConfig
from warehouse.config.hmi import HmiConfig
from warehouse.config.section import Section
from warehouse.config.sim import SimConfig
from warehouse.config.warehouse import WarehouseConfig

MAX_FILE_BYTES = 64 * 1024


class Config(Section):
    version: Literal[1] = 1
    attestor: AttestorConfig = AttestorConfig()
    driver: DriverConfig = DriverConfig()
    endpoints: EndpointsConfig = EndpointsConfig()
    factory: FactoryConfig = FactoryConfig()
    hmi: HmiConfig = HmiConfig()
    sim: SimConfig = SimConfig()
    warehouse: WarehouseConfig = WarehouseConfig()

    def updated(self, **sections: dict[str, Any]) -> "Config":
        """A copy with some keys replaced and checked: `config.updated(sim={"speed": "max"})`."""
        document = self.model_dump(exclude_unset=True)
        for name, keys in sections.items():
            document[name] = _merged(document.get(name, {}), keys)
        return _validated(document, "option", Path.cwd())


def load_config(path: Path | None) -> Config:
    if path is None:
        return Config()
    return _validated(read_toml(path, MAX_FILE_BYTES), str(path), path.absolute().parent)


def _merged(keys: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    inner = {key: keys[key] | value for key, value in changes.items() if isinstance(keys.get(key), dict)}
    return keys | changes | inner


def _validated(document: dict[str, Any], source: str, folder: Path) -> Config:
    try:
        return Config.model_validate(document, context={"folder": folder})
    except ValidationError as error:
        raise BadInput(f"{source}: {_explain(error)}") from None


def _explain(error: ValidationError) -> str:
    first = error.errors()[0]
    section: type[BaseModel] = Config
    path: list[str] = []
    for part in map(str, first["loc"]):
        path.append(printable(part, 60))
        field = section.model_fields.get(part)
        if field is None or not isinstance(field.default, BaseModel):
            break
        section = type(field.default)
    key = ".".join(path)
    if first["type"] == "extra_forbidden":
        known = list(section.model_fields)
        close = difflib.get_close_matches(path[-1].lower(), known, n=1)
        return f"unknown key {key}; " + (f"did you mean {close[0]}?" if close else f"use {', '.join(known)}")
    # A value that fits no alternative of a union gives one error for each.
    same_key = (e["msg"] for e in error.errors() if e["loc"][: len(path)] == first["loc"][: len(path)])
    reasons = ", or ".join(
        m.removeprefix("Value error, ").replace("Input should", "should") for m in same_key
    )
    return f"{key}: {reasons}" if key else reasons
