"""A stock pymodbus client's round trip to a stock server: directly, through socat, and through the guard."""

import contextlib
import shutil
import socket
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import psutil
from pymodbus.client import ModbusTcpClient

from attestation.errors import Unreachable
from hil import processes
from hil.bench import modbus_device, modbus_tank
from warehouse.launching import HBW

HOST = "127.0.0.1"
START_SECONDS = 90.0


class Guarded(NamedTuple):
    device_port: int
    guard_port: int
    guard: psutil.Process


@contextlib.contextmanager
def guarded(folder: Path) -> Iterator[Guarded]:
    """The server, and `hbw guard modbus` in front of it."""
    (folder / "modbus.toml").write_text(modbus_tank.MAP)
    log = folder / "modbus.log"
    with _serving(lambda port: [sys.executable, "-m", modbus_device.__name__, str(port)], log) as (device, _):
        guard: list[str | Path] = [*HBW, "guard", "modbus", "--state-dir", folder / "modbus"]
        guard += [
            "--protocol",
            modbus_tank.__file__,
            "--map",
            folder / "modbus.toml",
            "--to",
            f"{HOST}:{device}",
        ]
        with _serving(lambda port: [*guard, "--listen", f"{HOST}:{port}"], log) as (port, process):
            yield Guarded(device, port, process)


@contextlib.contextmanager
def routes(folder: Path) -> Iterator[dict[str, Callable[[], object]]]:
    """The plain names read a register. Those that end in "write" write a coil, which the guard journals."""
    with contextlib.ExitStack() as stack:
        setup = stack.enter_context(guarded(folder))
        ports = {"direct": setup.device_port}
        if socat := shutil.which("socat"):
            ports["socat"], _ = stack.enter_context(
                _serving(
                    lambda port: [
                        socat,
                        f"TCP-LISTEN:{port},bind={HOST},fork,nodelay",
                        f"TCP:{HOST}:{setup.device_port},nodelay",
                    ],
                    folder / "modbus.log",
                )
            )
        ports["guard"] = setup.guard_port
        clients = {name: stack.enter_context(connected(port)) for name, port in ports.items()}
        yield {name: partial(read_level, client) for name, client in clients.items()} | {
            f"{name} write": partial(close_valve, client) for name, client in clients.items()
        }


@contextlib.contextmanager
def connected(port: int) -> Iterator[ModbusTcpClient]:
    with ModbusTcpClient(HOST, port=port, timeout=10, retries=0) as client:
        yield client


def read_level(client: ModbusTcpClient) -> None:
    if list((answer := client.read_input_registers(0)).registers) != [modbus_device.LEVEL]:
        raise Unreachable(f"a read was answered with {answer}")


def close_valve(client: ModbusTcpClient) -> None:
    if (answer := client.write_coil(0, False)).isError():
        raise Unreachable(f"a write was answered with {answer}")


@contextlib.contextmanager
def _serving(
    command: Callable[[int], Sequence[str | Path]], log: Path
) -> Iterator[tuple[int, psutil.Process]]:
    """Gives the command a free port, and waits until it listens there."""
    with socket.create_server((HOST, 0)) as probe:
        port = probe.getsockname()[1]
    with processes.running(command(port), log) as process:
        give_up = time.monotonic() + START_SECONDS
        while True:
            with socket.socket() as probe:
                if probe.connect_ex((HOST, port)) == 0:
                    break
            if process.poll() is not None or time.monotonic() > give_up:
                raise Unreachable("a process of the benchmark did not start:\n" + log.read_text()[-500:])
            time.sleep(0.02)
        yield port, process
