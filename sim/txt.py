"""The TXT's firmware, which the simulator shares with the guard."""

from warehouse.txt.firmware import SWITCH, Reply, Request, Txt

__all__ = ["SWITCH", "Reply", "Request", "Txt"]
