"""A shield on a wire that programs already speak. The adapters for the wires are in `guards`.

core      judges a program's writes, acts by itself, and latches; no I/O
server    gives the core a clock, and serves the operator's endpoint
"""
