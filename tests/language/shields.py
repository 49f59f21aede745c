"""Shields that several tests share."""

from pathlib import Path

from attestation.loader import load_protocol

EXAMPLES = Path(__file__).parents[2] / "examples"
LEVEL = load_protocol(EXAMPLES / "level/protocol.py")
TORQUE = load_protocol(EXAMPLES / "torque/protocol.py")
