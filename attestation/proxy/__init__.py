"""The attesting proxy, from the wire inward.

framing -> messages -> sessions    bytes to calls and back: the level-0 subset of Cap'n Proto RPC
pointers                           the two looks at raw bytes that pycapnp does not offer
reports                            a quicker way to read the driver's reports
roles                              what each endpoint may call
core                               the two dialled peers, and the operator's reset
turns                              one turn at a time, standing commands, deadlines, and the latch
shield_core, shield                the same two for a machine that moves by itself: readings, time, acts
links, server                      the only modules with sockets and a clock
"""
