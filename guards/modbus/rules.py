"""What a program's request means by the map. What the map does not list is refused. No I/O."""

import functools
import itertools
import math
from typing import NamedTuple

from pymodbus.constants import ExcCodes

from attestation.monitor import Event
from guards.modbus import pdus
from guards.modbus.mapfile import DeviceMap
from guards.modbus.pdus import Rejected, Request
from guards.modbus.points import MAX_READINGS, WHOLE_WORD, Binding, Cell, Span, Words

BROADCAST = 0
# Over TCP, these stand for the device itself.
_OWN_UNITS = (0, 255)
# A cyclic program repeats a few requests.
_REMEMBERED_REQUESTS = 1024


class Meaning(NamedTuple):
    request: Request
    # Empty for a read and for a free write, and for a masked write until the register has been read.
    commands: tuple[Event, ...] = ()
    # The other ways to read its numbers that are not whole. Each must be allowed too.
    neighbours: tuple[tuple[Event, ...], ...] = ()


class Rules:
    def __init__(self, device_map: DeviceMap, *, is_serial: bool = False) -> None:
        self._map, self._is_serial = device_map, is_serial
        self._starting_at: dict[Cell, list[Binding]] = {}
        for binding in device_map.commands.values():
            self._starting_at.setdefault(binding.span.cells[0], []).append(binding)
        # Each control word as it was last read or written. A command changes only its own bits.
        self.control_words = dict.fromkeys(device_map.control_words, 0)
        self._request = functools.lru_cache(_REMEMBERED_REQUESTS)(self._admitted)
        self._plain_write = functools.lru_cache(_REMEMBERED_REQUESTS)(self._write)

    def meaning(self, unit: int, pdu: bytes) -> Meaning:
        """Raises `Rejected`. For a control word it holds only now."""
        request = self._request(unit, pdu)
        if request.write is None or request.function == pdus.MASK_REGISTER:
            return Meaning(request)
        return self._write(request) if self.control_words else self._plain_write(request)

    def masked(self, request: Request, present: int) -> Meaning:
        """The plain write that a masked one comes to, so that the device gets the value that is judged."""
        assert request.write
        keep, put = request.words
        self.note(request.write, (present,))
        words = (present & keep | put & ~keep,)
        return self._write(pdus.writing(request.write, words, multiple=self._map.write_multiple))

    def request_for(self, command: Event) -> Request:
        """For the guard's own commands."""
        binding = self._map.commands[command.name]
        first, *others = binding.words(command)
        first |= self.control_words.get(binding.span.cells[0], 0) & ~binding.mask
        return pdus.writing(binding.span, (first, *others), multiple=self._map.write_multiple)

    def note(self, span: Span, words: Words) -> None:
        """The device holds these now."""
        if self.control_words:
            pairs = zip(span.cells, words, strict=True)
            self.control_words |= {cell: word for cell, word in pairs if cell in self.control_words}

    def _admitted(self, unit: int, pdu: bytes) -> Request:
        if self._is_serial and unit == BROADCAST:
            raise Rejected(
                ExcCodes.GATEWAY_PATH_UNAVIABLE, "a broadcast would reach units that are not in the map"
            )
        if unit not in self._map.units:
            if self._is_serial or unit not in _OWN_UNITS:
                raise Rejected(ExcCodes.GATEWAY_PATH_UNAVIABLE, f"unit {unit} is not in the map")
            unit = self._map.unit
        if self._map.identification and pdus.asks_for_identity(pdu):
            return pdus.unread(unit, pdu)
        request = pdus.parse(pdu, unit)
        if (read := request.read) and not self._map.readable.get((unit, read.table), set()).issuperset(
            read.addresses
        ):
            raise Rejected(ExcCodes.ILLEGAL_ADDRESS, f"the map does not let a program read {read}")
        if request.write:
            self._parts(request.write)
        return request

    def _parts(self, span: Span) -> list[Span]:
        """A write must hold whole commands, and whole values that are free."""
        parts, address = [], span.start
        while address < span.start + span.size:
            cell = span.unit, span.table, address
            bindings, free = self._starting_at.get(cell), self._map.free.get(cell)
            size = bindings[0].span.size if bindings else free.size if free else 0
            if not size or address + size > span.start + span.size:
                raise Rejected(ExcCodes.ILLEGAL_ADDRESS, f"a write to {span} is not made of mapped commands")
            parts.append(span._replace(start=address, size=size))
            address += size
        return parts

    def _write(self, request: Request) -> Meaning:
        assert request.write
        choices: list[list[Event]] = []
        try:
            for part in self._parts(request.write):
                offset = part.start - request.write.start
                choices += self._events(part, request.words[offset : offset + part.size])
            if math.prod(map(len, choices)) > MAX_READINGS:
                raise ValueError(f"a write to {request.write} has too many numbers that are not whole")
        except ValueError as error:
            raise Rejected(ExcCodes.ILLEGAL_VALUE, str(error)) from None
        nearest, *neighbours = itertools.product(*choices)
        return Meaning(request, nearest, tuple(neighbours))

    def _events(self, part: Span, words: Words) -> list[list[Event]]:
        """For each command in these words, the ways to read it."""
        cell = part.cells[0]
        bindings = self._starting_at.get(cell, [])
        if cell in self.control_words:
            return self._fields(part, bindings, words[0], self.control_words[cell])
        if not bindings:
            self._map.free[cell].require(part, words)
            return []
        return [next((one for one in bindings if one.constant == words), bindings[0]).events(words)]

    def _fields(self, part: Span, bindings: list[Binding], word: int, present: int) -> list[list[Event]]:
        """The fields that it changes. A word that changes nothing repeats them all, as a coil's would."""
        free = self._map.free.get(part.cells[0])
        unmapped = functools.reduce(
            lambda rest, one: rest & ~one.mask, bindings, WHOLE_WORD & ~(free.mask if free else 0)
        )
        if (word ^ present) & unmapped:
            raise ValueError(f"a write to {part} changes bits that the map does not list")
        meant = [one for one in bindings if one.arguments or one.constant == (word & one.mask,)]
        changed = [one for one in meant if (word ^ present) & one.mask]
        if any(
            (word ^ present) & one.mask and not any(one.mask == other.mask for other in changed)
            for one in bindings
        ):
            raise ValueError(f"what was written to {part} is no command's value")
        return [one.events((word,)) for one in (changed if word != present else meant)]
