"""The benchmark's driver process: `python -m hil.bench.driver ADDRESS direct|attested PIPE_FD`.

It writes the time of each completion into the pipe, which is the same work in every configuration.
"""

import os
import struct
import sys
import time

from attestation.net import rpc
from attestation.net.address import parse_address
from attestation.net.endpoint import Endpoint
from hil.instant_driver import AttestedDriver, DirectDriver, Rack

TIMESTAMP = struct.Struct("q")


async def _serve(address: str, kind: str, pipe: str) -> None:
    descriptor = int(pipe)

    def completed(_operation: str, _color: str) -> None:
        os.write(descriptor, TIMESTAMP.pack(time.monotonic_ns()))

    driver = (DirectDriver if kind == "direct" else AttestedDriver)(Rack(), completed)
    async with rpc.serve(Endpoint(parse_address(address)), lambda: driver):
        await rpc.until_signalled()


if __name__ == "__main__":
    rpc.run(_serve(*sys.argv[1:]))
