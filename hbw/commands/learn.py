"""Learns from a run that is known to work.

From a recording of a TXT's signals it writes a machine file. From Modbus traffic, in a watching guard's state
folder or in a pcap or pcapng file, it drafts a map and a protocol.
"""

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
from hil.recording.learning import learn
from hil.recording.reader import Reader
from warehouse import machine_file

# Each has a survey of its own, until the end shows which one is the busiest.
MAX_DEVICES = 64
MAP_NAME, PROTOCOL_NAME = "modbus.toml", "protocol.py"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", type=Path, metavar="RECORDING|FOLDER|CAPTURE")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE.toml|DIR",
        help=f"default: machine.toml, or draft for {MAP_NAME} and {PROTOCOL_NAME}",
    )
    parser.add_argument(
        "--device", metavar="HOST[:PORT]", help="in a capture of several (default: the busiest)"
    )
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    if ".jsonl" in args.source.suffixes or (args.output and args.output.suffix == ".toml"):
        return _learn_machine(args, args.output or Path("machine.toml"))
    return _draft_rules(args, args.output or Path("draft"))


def _learn_machine(args: argparse.Namespace, output: Path) -> int:
    _require_new(output)
    reader = Reader(args.source, may_be_a_guards=True)
    try:
        machine, remarks = learn(reader.whole())
    except BadInput as error:
        raise BadInput(str(error) if str(args.source) in str(error) else f"{args.source}: {error}") from None
    if reader.config and reader.config.is_24v:
        machine = machine.model_copy(update={"wiring": "24v"})
    write_whole(output, machine_file.text_of(machine, remarks))
    if args.json:
        options.print_json({"machine": str(output), "remarks": remarks})
    else:
        print(f"Wrote {output}. `hbw import {output}` gives it to the guard.", *remarks, sep="\n")
    return 0


def _require_new(*paths: Path) -> None:
    if taken := next((path for path in paths if path.exists()), None):
        raise BadInput(f"{taken} exists, and may hold your edits; choose another --output")


def _draft_rules(args: argparse.Namespace, output: Path) -> int:
    map_file, protocol_file = output / MAP_NAME, output / PROTOCOL_NAME
    _require_new(map_file, protocol_file)
    seen, left_out = (
        _from_folder(args.source) if args.source.is_dir() else _from_capture(args.source, args.device)
    )
    if not (seen.reads or seen.written or seen.identified):
        found = "".join(f"\nLeft out: {count:,} {what}." for what, count in left_out.items())
        raise BadInput(f"{args.source} has no Modbus request that a map could allow{found}")
    draft = drafted(seen)
    output.mkdir(parents=True, exist_ok=True)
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
