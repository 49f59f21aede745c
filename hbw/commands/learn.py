"""Drafts a Modbus map and a protocol from traffic: a watching guard's state folder, or a capture file."""

import argparse
import tempfile
from pathlib import Path

from attestation.disk import write_whole
from attestation.errors import BadInput, printable
from attestation.gate import require_proved
from attestation.loader import load_protocol
from guards.learning import survey
from guards.learning.capture import Capture, is_at
from guards.learning.draft import drafted
from guards.learning.survey import Survey
from guards.modbus.mapfile import load_map
from hbw import options

# Each has a survey of its own, until the end shows which one is the busiest.
MAX_DEVICES = 64
MAP_NAME, PROTOCOL_NAME = "modbus.toml", "protocol.py"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", type=Path, metavar="FOLDER|CAPTURE")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("draft"),
        metavar="DIR",
        help=f"for {MAP_NAME} and {PROTOCOL_NAME} (default: draft)",
    )
    parser.add_argument(
        "--device", metavar="HOST[:PORT]", help="in a capture of several (default: the busiest)"
    )
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    map_file, protocol_file = args.output / MAP_NAME, args.output / PROTOCOL_NAME
    if taken := next((path for path in (map_file, protocol_file) if path.exists()), None):
        raise BadInput(f"{taken} exists, and may hold your edits; choose another --output")
    seen, left_out = (
        _from_folder(args.source) if args.source.is_dir() else _from_capture(args.source, args.device)
    )
    if not (seen.reads or seen.written or seen.identified):
        found = "".join(f"\nLeft out: {count:,} {what}." for what, count in left_out.items())
        raise BadInput(f"{args.source} has no Modbus request that a map could allow{found}")
    draft = drafted(seen)
    args.output.mkdir(parents=True, exist_ok=True)
    write_whole(map_file, draft.map)
    write_whole(protocol_file, draft.protocol)
    with tempfile.TemporaryDirectory() as proofs:
        load_map(map_file, require_proved(protocol_file, load_protocol(protocol_file), Path(proofs)))
    refused = {printable(reason): count for reason, count in seen.unmappable.most_common(20)}
    if args.json:
        files = {"map": str(map_file), "protocol": str(protocol_file)}
        options.print_json(
            {"requests": seen.requests, **files, "left_out": left_out, "still_refused": refused}
        )
        return 0
    print(f"From {seen.requests:,} requests: {map_file} and {protocol_file}, which is proved.")
    for what, count in left_out.items():
        print(f"Left out: {count:,} {what}.")
    for reason, count in refused.items():
        print(f"No map can allow {count:,} of the requests: {reason}.")
    print("The draft allows what was seen, and has no safe action. Read each line that says GUESS.")
    return 0


def _from_folder(folder: Path) -> tuple[Survey, dict[str, int]]:
    if not (path := folder / "attestor" / survey.FILE_NAME).exists():
        raise BadInput(
            f"no guard has watched in {folder}; give the --state-dir of `hbw guard modbus --watch`"
        )
    return Survey.load(path), {}


def _from_capture(path: Path, wanted: str | None) -> tuple[Survey, dict[str, int]]:
    capture, surveys = Capture(path), dict[str, Survey]()
    for _, device, request, answer in capture.exchanges():
        if device not in surveys and (is_at(device, wanted) if wanted else len(surveys) < MAX_DEVICES):
            surveys[device] = Survey()
        if device in surveys:
            surveys[device].take(request, answer)
        else:
            capture.skipped["requests to other devices"] += 1
    busiest, *others = sorted(surveys, key=lambda device: -surveys[device].requests) or [""]
    capture.skipped.update(
        {f"requests to {device}, which --device can choose": surveys[device].requests for device in others}
    )
    return surveys.get(busiest, Survey()), dict(+capture.skipped)
