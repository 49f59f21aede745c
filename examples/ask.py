"""Sends one input to a running attestor of any protocol, and prints the turn when it is over."""

import argparse
import json
import sys
import uuid
from pathlib import Path

from attestation.client import AttestorClient
from attestation.errors import UserError
from attestation.net import rpc
from attestation.net.address import UnixAddress
from attestation.net.endpoint import Endpoint


async def main(run, event):
    client = AttestorClient(
        *(Endpoint(UnixAddress(run / f"{name}.sock")) for name in ("requests", "operator"))
    )
    key = uuid.uuid4().hex
    try:
        await client.submit(event, key)
        status = await client.status()
        while (turn := await client.turn(key)).outcome is None:
            status = await client.status(after=status.revision, wait=1)
    finally:
        client.close()
    print(f"{turn.input} -> {', '.join(map(str, [turn.reply, *turn.commands]))}")
    if turn.outcome == "failed":
        print(f"fail-safe: {turn.reason}")
    return int(turn.outcome == "failed")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("state_dir", type=Path)
    parser.add_argument(
        "event", type=json.loads, help='a line of a trace, such as {"event": "ShutdownRequest"}'
    )
    args = parser.parse_args()
    try:
        sys.exit(rpc.run(main(args.state_dir / "run", args.event)))
    except UserError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)
