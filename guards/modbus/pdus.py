"""Requests and answers without their framing. No I/O.

pymodbus reads and writes the bytes. It is lenient about lengths, so a request counts only if writing it again
gives the same bytes, and an answer only if it has the one shape that its request allows.
"""

import functools
import struct
from typing import NamedTuple

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.pdu import bit_message as bits
from pymodbus.pdu import register_message as registers
from pymodbus.pdu.utils import unpack_bitstring

from guards.modbus.points import Span, Table, Words

WRITE_COIL, WRITE_REGISTER, WRITE_COILS, WRITE_REGISTERS = 5, 6, 15, 16
MASK_REGISTER, READ_AND_WRITE = 22, 23
_READS: dict[Table, type[ModbusPDU]] = {
    Table.COIL: bits.ReadCoilsRequest,
    Table.DISCRETE_INPUT: bits.ReadDiscreteInputsRequest,
    Table.HOLDING_REGISTER: registers.ReadHoldingRegistersRequest,
    Table.INPUT_REGISTER: registers.ReadInputRegistersRequest,
}
_KNOWN = {*_READS, WRITE_COIL, WRITE_REGISTER, WRITE_COILS, WRITE_REGISTERS, MASK_REGISTER, READ_AND_WRITE}
_EXCEPTION = 0x80
_IDENTITY = bytes([43, 14])
REQUESTS, ANSWERS = DecodePDU(is_server=True), DecodePDU(is_server=False)


class Rejected(Exception):
    """With the exception code for the program, and the reason for the operator."""

    def __init__(self, code: ExcCodes, reason: str) -> None:
        super().__init__(reason)
        self.code = code


class Request(NamedTuple):
    function: int
    read: Span | None = None
    write: Span | None = None
    # What is written; for function 22, its two masks.
    words: Words = ()
    unit: int = 1
    # The bytes of a request that passes without being understood.
    raw: bytes = b""


def unread(unit: int, pdu: bytes) -> Request:
    return Request(pdu[0], unit=unit, raw=pdu)


def asks_for_identity(pdu: bytes) -> bool:
    """Function 43 has other uses too, which may write."""
    return len(pdu) == 4 and pdu[:2] == _IDENTITY and 1 <= pdu[2] <= 4


def only_reads(pdu: bytes) -> bool:
    return pdu[0] in _READS or asks_for_identity(pdu)


def parse(pdu: bytes, unit: int = 1) -> Request:
    """Raises `Rejected`."""
    if pdu[0] not in _KNOWN:
        raise Rejected(ExcCodes.ILLEGAL_FUNCTION, f"function {pdu[0]} cannot be mapped")
    try:
        request = _request(REQUESTS.decode(pdu))
        again = encode(request)
    except (ModbusException, ValueError, struct.error):
        again = b""
    # Some masters leave rubbish in the bits that fill the last byte.
    end = -1 if pdu[0] == WRITE_COILS else None
    if len(again) != len(pdu) or again[:end] != pdu[:end]:
        raise Rejected(ExcCodes.ILLEGAL_VALUE, f"a request with function {pdu[0]} is malformed")
    read, write = (span and span._replace(unit=unit) for span in (request.read, request.write))
    return request._replace(read=read, write=write, unit=unit)


def _request(message: ModbusPDU) -> Request:
    function, holding = message.function_code, Table.HOLDING_REGISTER
    if isinstance(message, registers.ReadWriteMultipleRegistersRequest):
        words = tuple(message.write_registers)
        read = Span(holding, message.read_address, message.read_count)
        return Request(function, read, Span(holding, message.write_address, len(words)), words)
    if isinstance(message, registers.MaskWriteRegisterRequest):
        return Request(function, None, Span(holding, message.address, 1), (message.and_mask, message.or_mask))
    if function in _READS:
        return Request(function, Span(Table(function), message.address, message.count))
    table = Table.COIL if function in (WRITE_COIL, WRITE_COILS) else holding
    words = tuple(map(int, message.bits or message.registers))
    if not words:
        raise ValueError("nothing is written")
    return Request(function, None, Span(table, message.address, len(words)), words)


def writing(span: Span, words: Words, *, multiple: bool = False) -> Request:
    one, several = (WRITE_COIL, WRITE_COILS) if span.table.has_bits else (WRITE_REGISTER, WRITE_REGISTERS)
    return Request(several if multiple or span.size > 1 else one, None, span, words, span.unit)


def reading(span: Span) -> Request:
    return Request(span.table.value, span, unit=span.unit)


@functools.lru_cache(1024)
def encode(request: Request) -> bytes:
    function, read, write, words, _, raw = request
    message: ModbusPDU
    if raw:
        return raw
    if write is None:
        assert read
        message = _READS[read.table](address=read.start, count=read.size)
    elif read:
        message = registers.ReadWriteMultipleRegistersRequest(read.start, read.size, write.start, words)
    elif function == MASK_REGISTER:
        message = registers.MaskWriteRegisterRequest(write.start, *words)
    elif write.table.has_bits:
        coils = bits.WriteSingleCoilRequest if function == WRITE_COIL else bits.WriteMultipleCoilsRequest
        message = coils(address=write.start, bits=list(map(bool, words)))
    elif function == WRITE_REGISTER:
        message = registers.WriteSingleRegisterRequest(address=write.start, registers=words)
    else:
        message = registers.WriteMultipleRegistersRequest(address=write.start, registers=words)
    return bytes([function]) + REQUESTS.encode(message)


def exception(function: int, code: int) -> bytes:
    return bytes([function | _EXCEPTION, code])


def exception_code(answer: bytes) -> int | None:
    return answer[1] if answer[0] & _EXCEPTION else None


def answer_size(request: Request) -> int:
    if read := request.read:
        return 2 + ((read.size + 7) // 8 if read.table.has_bits else 2 * read.size)
    return 5


def is_answer(answer: bytes, request: Request) -> bool:
    if answer[0] & _EXCEPTION:
        return len(answer) == 2 and answer[0] == request.function | _EXCEPTION
    if request.raw:
        return answer[0] == request.function
    if request.read:
        size = answer_size(request)
        return len(answer) == size and answer[0] == request.function and answer[1] == size - 2
    # A write is confirmed by the start of its request.
    return answer == encode(request)[:5]


def have_like_answers(one: Request, other: Request) -> bool:
    if one.function != other.function or one.raw or other.raw:
        return one.function == other.function
    return answer_size(one) == answer_size(other) if one.read else encode(one)[:5] == encode(other)[:5]


def words_of(answer: bytes, span: Span) -> Words:
    if span.table.has_bits:
        return tuple(map(int, unpack_bitstring(answer[2:])[: span.size]))
    return struct.unpack(f">{span.size}H", answer[2:])
