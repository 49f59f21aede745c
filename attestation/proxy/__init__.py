"""The attesting proxy, from the wire inward.

framing -> messages -> sessions    bytes to calls and back: the level-0 subset of Cap'n Proto RPC
pointers                           the two looks at raw bytes that pycapnp does not offer
reports                            a quicker way to read the driver's reports
roles                              what each endpoint may call
driver                             the driver as the kernel's device
core                               joins the kernel to the two dialled peers
unprotected                        the attack lab's referee, which checks nothing
links, server                      the only modules with sockets and a clock
"""
