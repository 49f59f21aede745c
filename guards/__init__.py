"""Shields on the wires that existing programs speak. `attestation.guard` is the core that they share."""
