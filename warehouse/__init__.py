"""The warehouse's protocol and the vocabulary that all its processes share.

protocol, planned                    what the controller may do; the schemas beside them derive from these
vocabulary, geometry, wiring         colors and bays, positions in pulses, and the TXT's ports
config/, site, launching             the configuration, a state folder and its endpoints, starting a process
client, maintenance                  a running warehouse: requests, stop and reset; reconciling and teaching
panel_client, driver_status          the operator's calls on the driver, and what it answers
sim_client, sim_status, sim_faults   the same for the simulator, and the faults that it can be given
learned                              what the driver has measured of its machine
attacks                              what a taken-over controller does in the attack lab
txt/                                 the TXT's wire, which the emulator and the guard share
factory/, vendor/                    the link to the factory's broker, and the vendor's messages and files
"""

from pathlib import Path

PROTOCOL_FILE = Path(__file__).with_name("protocol.py")
SCHEMA_FILE = Path(__file__).with_name("hbw.capnp")
PROTOCOL_FILES = {"paper": PROTOCOL_FILE, "planned": PROTOCOL_FILE.with_name("planned.py")}
SCHEMA_FILES = {"paper": SCHEMA_FILE, "planned": SCHEMA_FILE.with_name("planned.capnp")}


def protocol_file(name_or_path: str) -> Path:
    return PROTOCOL_FILES.get(name_or_path) or Path(name_or_path)
