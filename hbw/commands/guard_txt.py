"""Looks like a TXT to any program, and passes on to the real one only what cannot harm the crane."""

import argparse
from pathlib import Path

from attestation.errors import BadInput
from attestation.guard.core import AnyAdapter
from attestation.net.address import TcpAddress, parse_host_and_port
from warehouse.geometry import DEFAULT_CALIBRATION, Calibration
from warehouse.site import Site

DEFAULT_LISTEN = "127.0.0.1:65000"


def configure(parser: argparse.ArgumentParser) -> None:
    """Its settings are those under [driver]."""


def adapter(args: argparse.Namespace, site: Site) -> AnyAdapter:
    # Imported late, so that no other guard loads ftrobopy.
    from guards.txt.adapter import TxtAdapter

    listen, device = parse_host_and_port(args.listen or DEFAULT_LISTEN), parse_host_and_port(args.to)
    if device.host == "auto":
        raise BadInput("--to: the guard does not search for a TXT; give its address")
    if listen.host == device.host and abs(listen.port - device.port) in (0, 2):
        raise BadInput(f"the guard at {listen} would take a port of the TXT's; choose another with --listen")
    if not site.config.driver.light_barriers:
        raise BadInput("the guard follows a container on the belt by the light barriers, so it needs them")
    return TxtAdapter(listen, device, _calibration(site), site.config.driver, restocked_file(site), _announce)


def restocked_file(site: Site) -> Path:
    return site.folder("attestor") / "restocked"


def _calibration(site: Site) -> Calibration:
    """The one that `hbw calibrate` or `hbw import` has left in this state folder."""
    from drivers.record import FILE_NAME, Record

    if not (site.folder("driver") / FILE_NAME).exists():
        return DEFAULT_CALIBRATION
    with Record.open(site.folder("driver")) as record:
        return record.state.calibration


def _announce(address: TcpAddress) -> None:
    print(f"guard {address}", flush=True)
