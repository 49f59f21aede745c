"""The decision maker. Nothing else trusts it."""
