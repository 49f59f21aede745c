"""The fail-safe's contract, for every device, on virtual time. The device's true state is the judge.

rigs       the three wires, each with a device whose deliveries can be made to fail
histories  what operators, programs and accidents do, and what must hold throughout
"""
