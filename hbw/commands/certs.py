"""Creates the certificates for one warehouse whose processes live on different hosts."""

import argparse
from pathlib import Path

from attestation.errors import BadInput
from attestation.net import certificates
from attestation.net.tls import ROLES

MAX_DAYS = 7300


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", type=Path, nargs="?", default=Path("certs"), help="a new one (default: certs)"
    )
    parser.add_argument(
        "--days", type=int, default=1825, metavar="N", help="how long they last (default: 1825)"
    )


def run(args: argparse.Namespace) -> int:
    if not 1 <= args.days <= MAX_DAYS:
        raise BadInput(f"--days must be from 1 to {MAX_DAYS}")
    expiry = certificates.create(args.folder, args.days)
    print(f"Created certificates in {args.folder} for {', '.join(ROLES)}, valid until {expiry:%Y-%m-%d}.")
    print("Give each host ca.crt, and the .crt and .key of its own roles only.")
    return 0
