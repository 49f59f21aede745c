"""What is derived from a protocol. Each module has one `generate(protocol) -> str`."""
