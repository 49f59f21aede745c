"""Terminals on a Modbus TCP coupler or a PLC, through pymodbus."""

import logging
from collections.abc import Callable
from math import ceil
from typing import Any, cast

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

from attestation.net.address import parse_host_and_port
from drivers.link import LinkDown
from drivers.terminals.link import Io
from warehouse.config.terminals import TerminalsConfig
from warehouse.terminals.signals import FULL_POWER, SENSORS, Drive, Reading

# Each of its errors reaches the user as the link's cause.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
# Counters that lie so close together are read with one request.
_NEAR_REGISTERS = 16
_WAGO_READ_BACK = 0x200


def _arming(config: TerminalsConfig) -> list[tuple[int, int]]:
    """Registers and their values, in order. Each maker's sequence first clears a watchdog that has fired."""
    seconds = config.watchdog_seconds
    return {
        "beckhoff": [(0x1121, 0xBECF), (0x1121, 0xAFFE), (0x1122, 0), (0x1120, round(1000 * seconds))],
        "wago": [(0x1008, 0x55AA), (0x1008, 0xAA55), (0x1000, ceil(round(10 * seconds, 3))), (0x1003, 1)],
    }.get(config.watchdog, [])


class ModbusIo(Io):
    def __init__(self, config: TerminalsConfig, timeout: float) -> None:
        assert config.modbus
        address = parse_host_and_port(config.modbus)
        self._config, self._timeout = config, timeout
        self._client: Any = ModbusTcpClient(address.host, port=address.port, timeout=timeout, retries=0)
        self._powers: tuple[int, ...] | None = None
        if not cast(Any, self._client).connect():
            raise LinkDown("nothing takes the connection")

    def read(self) -> Reading:
        config, width = self._config, self._config.count_bits // 16
        bits = self._ask(
            "inputs", self._client.read_discrete_inputs, config.inputs_at, count=len(SENSORS)
        ).bits
        first, last = sorted(config.counts_at)
        spans = (
            [(first, last - first + width)]
            if last - first <= _NEAR_REGISTERS
            else [(first, width), (last, width)]
        )
        words: dict[int, int] = {}
        for start, count in spans:
            answer = self._ask("counters", self._client.read_input_registers, start, count=count)
            words.update(enumerate(answer.registers, start))
        if len(bits) < len(SENSORS) or len(words) != sum(count for _, count in spans):
            raise LinkDown("its answer is too short")
        order = range(width)[:: -1 if config.word_order == "big" else 1]
        counts = (
            sum(words[at + word] << 16 * rank for rank, word in enumerate(order)) for at in config.counts_at
        )
        return Reading(tuple(bits[: len(SENSORS)]), tuple(counts))

    def write(self, drive: Drive) -> None:
        config = self._config
        # Only for a motor that is to run, so that a stop is never kept waiting and raises no power.
        if config.powered and drive.powers != self._powers and any(drive.pwm):
            values = [power * config.full_power // FULL_POWER for power in drive.powers]
            self._ask("powers", self._client.write_registers, config.powers_at, values)
            self._powers = drive.powers
        self._ask("outputs", self._client.write_coils, config.outputs_at, list(drive.outputs))

    def read_back(self) -> tuple[bool, ...]:
        config = self._config
        usual = config.outputs_at + _WAGO_READ_BACK * (config.watchdog == "wago")
        address = usual if config.read_back_at is None else config.read_back_at
        bits = self._ask("outputs", self._client.read_coils, address, count=8).bits
        if len(bits) < 8:
            raise LinkDown("its answer is too short")
        return tuple(bits[:8])

    def arm(self) -> None:
        # A watchdog that fires may zero the powers too.
        self._powers = None
        for register, value in _arming(self._config):
            self._ask("watchdog", self._client.write_register, register, value)

    def close(self) -> None:
        self._client.close()

    def _ask(self, what: str, request: Callable[..., Any], address: int, *values: Any, **options: int) -> Any:
        try:
            answer = request(address, *values, device_id=self._config.unit, **options)
        except (ModbusException, OSError):
            raise LinkDown(f"no answer within {self._timeout:g} s") from None
        if answer.isError():
            raise LinkDown(
                f"it refuses the {what} at address {address} with exception {answer.exception_code}"
            )
        return answer
