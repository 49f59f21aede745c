"""A TXT as its clients see it. The simulator and the guard both look like one.

wire.py        the online protocol: its messages, and a session that answers them
compressed.py  the bit stream of the compressed exchange
firmware.py    what a TXT makes of an exchange: outputs, counters, distance moves and input modes
listeners.py   the two ports
"""
