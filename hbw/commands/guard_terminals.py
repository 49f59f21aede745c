"""Looks like a 24 V machine's terminals on Modbus, and passes on only what cannot harm the crane."""

import argparse
import contextlib
from dataclasses import replace

from attestation.errors import BadInput
from attestation.guard.core import AnyAdapter
from attestation.net.address import parse_host_and_port
from hbw.commands import guard_txt
from hbw.supervisor.plan import USUAL_MODBUS
from warehouse.site import Site

configure = guard_txt.configure


def adapter(args: argparse.Namespace, site: Site) -> contextlib.AbstractContextManager[AnyAdapter]:
    listen, device = parse_host_and_port(args.listen or USUAL_MODBUS), parse_host_and_port(args.to)
    if listen == device:
        raise BadInput(f"the guard at {listen} would take the terminals' port; choose another with --listen")
    config = site.config.updated(driver={"backend": "modbus", "terminals": {"modbus": str(device)}})
    return guard_txt.crane_adapter(replace(site, config=config), listen, device, watches=args.watch)
