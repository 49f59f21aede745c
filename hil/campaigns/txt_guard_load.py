"""The TXT guard's cycle and memory while a program floods it with outputs, allowed and forbidden."""

import argparse
import struct
import sys
import tempfile
import time
from pathlib import Path
from random import Random

from attestation.client import AttestorStatus
from attestation.net import rpc
from hil import processes
from hil.bench import txt_guard
from warehouse.client import Warehouse
from warehouse.site import Site
from warehouse.txt.wire import Kind


async def _status(folder: Path) -> AttestorStatus:
    with Warehouse(Site(folder)) as warehouse:
        return await warehouse.attestor.status()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seconds", type=float, default=10, help="the usual run; the whole takes ten of them"
    )
    seconds, random, exchanges = parser.parse_args().seconds, Random(1), 0
    with (
        tempfile.TemporaryDirectory() as scratch,
        txt_guard.simulator(folder := Path(scratch) / "state", "--speed", "max") as txt,
        txt_guard.guard(folder, txt.address) as guard,
        txt_guard.online(guard.address) as client,
    ):
        began = time.monotonic()
        for runs in (1, 10):
            while time.monotonic() < began + runs * seconds:
                # The belt may run. The fork may not go out here.
                belt, fork = random.randint(0, 512), random.choice((0, 512))
                txt_guard.ask(client, Kind.EXCHANGE, struct.pack("<6h", belt, 0, 0, 0, 0, fork))
                exchanges += 1
            status = rpc.run(_status(folder))
            print(
                f"after {runs * seconds:g} s and {exchanges:,} exchanges: "
                f"{processes.megabytes(guard.process)} MB, {status.withheld_count:,} withheld, "
                f"a cycle of {status.details['cycle_ms']} ms"
            )
    return int(status.latch is not None)


if __name__ == "__main__":
    sys.exit(main())
