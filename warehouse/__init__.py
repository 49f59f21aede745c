"""The warehouse's protocol and the vocabulary that all its processes share."""

from pathlib import Path

PROTOCOL_FILE = Path(__file__).with_name("protocol.py")
SCHEMA_FILE = Path(__file__).with_name("hbw.capnp")
PROTOCOL_FILES = {"paper": PROTOCOL_FILE, "planned": PROTOCOL_FILE.with_name("planned.py")}
SCHEMA_FILES = {"paper": SCHEMA_FILE, "planned": SCHEMA_FILE.with_name("planned.capnp")}


def protocol_file(name_or_path: str) -> Path:
    return PROTOCOL_FILES.get(name_or_path) or Path(name_or_path)
