"""The warehouse's protocol and the vocabulary that all its processes share."""

from pathlib import Path

PROTOCOL_FILE = Path(__file__).with_name("protocol.py")
SCHEMA_FILE = Path(__file__).with_name("hbw.capnp")
