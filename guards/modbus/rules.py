"""What a program's request means by the map. What the map does not list is refused. No I/O."""

import functools
from typing import NamedTuple

from pymodbus.constants import ExcCodes

from attestation.monitor import Event
from guards.modbus import pdus
from guards.modbus.mapfile import DeviceMap
from guards.modbus.pdus import Rejected, Request
from guards.modbus.points import Binding, Span, Table, Words

BROADCAST = 0
# A cyclic program repeats a few requests.
_REMEMBERED_REQUESTS = 1024


class Meaning(NamedTuple):
    request: Request
    # Empty for a read, and for a masked write, which means nothing until the register has been read.
    commands: tuple[Event, ...] = ()


class Rules:
    def __init__(self, device_map: DeviceMap) -> None:
        self._map = device_map
        self._starting_at: dict[tuple[Table, int], list[Binding]] = {}
        for binding in device_map.commands.values():
            self._starting_at.setdefault((binding.span.table, binding.span.start), []).append(binding)
        self.meaning = functools.lru_cache(_REMEMBERED_REQUESTS)(self._meaning)

    def masked(self, request: Request, present: int) -> Meaning:
        """The plain write that a masked one comes to, so that the device gets the value that is judged."""
        assert request.write
        keep, put = request.words
        words = (present & keep | put & ~keep,)
        plain = pdus.writing(request.write, words, multiple=self._map.write_multiple)
        return Meaning(plain, self._commands(request.write, words))

    def request_for(self, command: Event) -> Request:
        """For the guard's own commands."""
        binding = self._map.commands[command.name]
        return pdus.writing(binding.span, binding.words(command), multiple=self._map.write_multiple)

    def _meaning(self, unit: int, pdu: bytes) -> Meaning:
        """Raises `Rejected`."""
        if unit != self._map.unit:
            whom = "a broadcast would reach units that are" if unit == BROADCAST else f"unit {unit} is"
            raise Rejected(ExcCodes.GATEWAY_PATH_UNAVIABLE, f"{whom} not in the map")
        request = pdus.parse(pdu)
        read, write = request.read, request.write
        if read and not self._map.readable[read.table].issuperset(read.addresses):
            raise Rejected(ExcCodes.ILLEGAL_ADDRESS, f"the map does not let a program read {read}")
        if write is None:
            return Meaning(request)
        if request.function == pdus.MASK_REGISTER:
            self._bindings(write)
            return Meaning(request)
        return Meaning(request, self._commands(write, request.words))

    def _bindings(self, span: Span) -> list[list[Binding]]:
        """For each part of a write, the commands that it may be. A write must hold whole commands only."""
        found, address = [], span.start
        while address < span.start + span.size:
            bindings = self._starting_at.get((span.table, address))
            if not bindings or address + bindings[0].span.size > span.start + span.size:
                raise Rejected(ExcCodes.ILLEGAL_ADDRESS, f"a write to {span} is not made of mapped commands")
            found.append(bindings)
            address += bindings[0].span.size
        return found

    def _commands(self, span: Span, words: Words) -> tuple[Event, ...]:
        commands = []
        for bindings in self._bindings(span):
            offset = bindings[0].span.start - span.start
            part = words[offset : offset + bindings[0].span.size]
            binding = next((binding for binding in bindings if binding.constant == part), bindings[0])
            try:
                commands.append(binding.event(part))
            except ValueError as error:
                raise Rejected(ExcCodes.ILLEGAL_VALUE, str(error)) from None
        return tuple(commands)
