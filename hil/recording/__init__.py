"""The TXT's signals from any run: saved, measured, replayed, and compared with the simulator."""
