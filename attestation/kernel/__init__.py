"""The one fail-safe behind every protocol and every wire. Nothing here does I/O or reads a clock.

failsafe     the table of phases and triggers
device       what a wire must offer, and what it has yet to confirm
safe_action  what a device is owed after a latch, until it has shown it
enforcer     runs the table: joins the monitor, the device and the journal
turns        requests, replies and held commands; it holds no latch
"""
