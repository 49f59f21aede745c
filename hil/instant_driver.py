"""A driver with no machine: it keeps a rack, obeys every command, and returns at once."""

import asyncio
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import capnp

from warehouse import SCHEMA_FILE

_PARSER = capnp.SchemaParser()
_SCHEMA = _PARSER.load(
    str(Path(__file__).with_name("instant_driver.capnp")), imports=[str(SCHEMA_FILE.parent)]
)


class Rack:
    def __init__(self, bays: Iterable[str] = ("empty",) * 9) -> None:
        self.bays = list(bays)

    def allows(self, operation: str, color: str) -> bool:
        return ("empty" if operation == "store" else color) in self.bays

    def apply(self, operation: str, color: str) -> None:
        before, after = ("empty", color) if operation == "store" else (color, "empty")
        self.bays[self.bays.index(before) if before in self.bays else 0] = after

    def as_json(self) -> str:
        return '{"bays": ["' + '", "'.join(self.bays) + '"]}'


class _Obedient:
    def __init__(self, rack: Rack, on_command: Callable[[str, str], None]) -> None:
        self.rack = rack
        self._on_command = on_command

    async def store(self, color: Any, _context: Any) -> None:
        self._obey("store", str(color.v), _context)

    async def retrieve(self, color: Any, _context: Any) -> None:
        self._obey("retrieve", str(color.v), _context)

    def _obey(self, operation: str, color: str, context: Any) -> None:
        self.rack.apply(operation, color)
        self._report(context)
        self._on_command(operation, color)

    def _report(self, context: Any) -> None:
        pass


class DirectDriver(_Obedient):
    """For a controller that talks to it with no attestor between."""

    schema = _SCHEMA.Direct.schema

    async def state(self, _context: Any) -> str:
        return self.rack.as_json()


class AttestedDriver(_Obedient):
    """For an attestor, which also wants the record after each command."""

    schema = _SCHEMA.Attested.schema
    unprotected = False

    async def observe(self, _context: Any) -> None:
        self._report(_context)

    async def watch(self, _context: Any) -> None:
        await asyncio.Event().wait()

    def _report(self, context: Any) -> None:
        context.results.state = self.rack.as_json()
        if self.unprotected:
            context.results.unprotected = True
