"""The 24 V warehouse, 536631, at its terminals. docs/24v.md has the wiring."""
