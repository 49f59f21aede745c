"""Looks like a TXT to any program, and passes on to the real one only what cannot harm the crane."""

import argparse
import contextlib
from collections.abc import Iterator

from attestation.errors import BadInput
from attestation.guard.core import AnyAdapter
from attestation.net.address import TcpAddress, parse_host_and_port
from hbw import options
from warehouse.site import Site

DEFAULT_LISTEN = "127.0.0.1:65000"
WATCHED = "watched.jsonl.gz"


def configure(parser: argparse.ArgumentParser) -> None:
    """Its other settings are those under [driver]."""
    parser.add_argument(
        "--watch", action="store_true", help="protect nothing: pass everything on, and record it"
    )
    options.add_recording(parser)


def adapter(args: argparse.Namespace, site: Site) -> contextlib.AbstractContextManager[AnyAdapter]:
    listen, device = parse_host_and_port(args.listen or DEFAULT_LISTEN), parse_host_and_port(args.to)
    if device.host == "auto":
        raise BadInput("--to: the guard does not search for a TXT; give its address")
    if listen.host == device.host and abs(listen.port - device.port) in (0, 2):
        raise BadInput(f"the guard at {listen} would take a port of the TXT's; choose another with --listen")
    return crane_adapter(site, listen, device, watches=args.watch)


@contextlib.contextmanager
def crane_adapter(
    site: Site, listen: TcpAddress, device: TcpAddress, *, watches: bool
) -> Iterator[AnyAdapter]:
    # Imported late, so that no other guard loads ftrobopy.
    from drivers.record import Record
    from guards.txt.adapter import TxtAdapter
    from guards.txt.migration import move_load_into_record
    from hbw.supervisor.folder import adopt_model
    from hil.recording.recorder import recording

    if not site.config.driver.light_barriers:
        raise BadInput("the guard follows a container on the belt by the light barriers, so it needs them")
    adopt_model(site, None)
    move_load_into_record(site)
    config = site.config.driver
    if watches and not config.record:
        config = config.model_copy(update={"record": site.state_dir / WATCHED})
    with Record.open(site.folder("driver")) as record, recording(config, of_a_guard=True) as observer:
        record.require_wiring(is_24v=config.is_24v)
        yield TxtAdapter(listen, device, record, config, _announce, observer, watching=watches)


def _announce(address: TcpAddress) -> None:
    print(f"guard {address}", flush=True)
