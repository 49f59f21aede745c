"""Guards a Modbus device. --to and --listen each take HOST:PORT, or a serial port for RTU."""

import argparse
import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from attestation.errors import BadInput
from attestation.guard.core import NO_RULES, AnyAdapter
from attestation.loader import load_protocol
from attestation.net.address import TcpAddress, parse_host_and_port
from warehouse.site import Site

if TYPE_CHECKING:
    from guards.modbus.serial_line import SerialPort

# Modbus's own port, 502, would need root.
DEFAULT_LISTEN = TcpAddress("127.0.0.1", 5020)
MIN_BAUD, MAX_BAUD = 300, 4_000_000


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--protocol", type=Path, metavar="FILE.py", help="what is safe")
    parser.add_argument("--map", type=Path, metavar="FILE.toml", help="where its values stand in the device")
    parser.add_argument(
        "--watch",
        action="store_true",
        help="protect nothing: pass everything on, and note what would be refused; needs no protocol",
    )
    line = parser.add_argument_group("for a serial port")
    line.add_argument("--baud", type=int, default=19200, metavar="N", help="default: 19200")
    line.add_argument("--parity", choices=("even", "odd", "none"), default="even", help="default: even")
    line.add_argument("--stop-bits", type=int, choices=(1, 2), help="default: 1, or 2 with no parity")


@contextlib.contextmanager
def adapter(args: argparse.Namespace, site: Site) -> Iterator[AnyAdapter]:
    # Imported late, so that no other command loads pymodbus.
    from guards.learning.watch import surveying
    from guards.modbus.adapter import ModbusAdapter
    from guards.modbus.mapfile import DeviceMap, load_map

    if not MIN_BAUD <= args.baud <= MAX_BAUD:
        raise BadInput(f"--baud must be from {MIN_BAUD} to {MAX_BAUD}")
    listen, device = _address(args.listen, args) if args.listen else DEFAULT_LISTEN, _address(args.to, args)
    if listen == device:
        raise BadInput(f"the guard cannot listen on {listen}, where the device is; choose another --listen")
    if bool(args.protocol) != bool(args.map) or not (args.protocol or args.watch):
        raise BadInput("give both --protocol and --map, or only look at the traffic first with --watch")
    protocol = load_protocol(args.protocol) if args.protocol else NO_RULES
    device_map = load_map(args.map, protocol) if args.map else DeviceMap()
    found = ModbusAdapter(protocol, args.protocol or Path(), device_map, listen, device)
    with contextlib.ExitStack() as stack:
        if args.watch:
            found.on_exchange = stack.enter_context(surveying(site.folder("attestor")))
        yield found


def _address(text: str, args: argparse.Namespace) -> "TcpAddress | SerialPort":
    from guards.modbus.serial_line import SerialPort

    if (port := text.removeprefix(":")).isdecimal():
        return parse_host_and_port(f"{DEFAULT_LISTEN.host}:{port}")
    if text.startswith(("/", ".")):
        return SerialPort(text, args.baud, args.parity, args.stop_bits or 1 + (args.parity == "none"))
    return parse_host_and_port(text, "HOST:PORT, or a serial port such as /dev/ttyUSB0")
