"""The seccomp filter of the confined controller.

It refuses the ways to hold memory that belongs to no process, since no limit on processes counts that.
"""

import errno
import platform
import struct
from typing import NamedTuple


class _Architecture(NamedTuple):
    # AUDIT_ARCH_* of linux/audit.h.
    tag: int
    mmap: int
    refused: dict[str, int]


# Since Linux 5.1, a new call has the same number everywhere.
_NEWER = {"io_uring_setup": 425, "memfd_secret": 447}
ARCHITECTURES = {
    "x86_64": _Architecture(
        0xC000003E,
        9,
        {"memfd_create": 319, "shmget": 29, "msgget": 68, "semget": 64, "mq_open": 240, "bind": 49} | _NEWER,
    ),
    "aarch64": _Architecture(
        0xC00000B7,
        222,
        {"memfd_create": 279, "shmget": 194, "msgget": 186, "semget": 190, "mq_open": 180, "bind": 200}
        | _NEWER,
    ),
}

# Classic BPF, and the offsets in struct seccomp_data on a little-endian machine.
_LOAD, _AND, _IF_EQUAL, _IF_AT_LEAST, _RETURN = 0x20, 0x54, 0x15, 0x35, 0x06
_NUMBER, _TAG, _FOURTH_ARGUMENT = 0, 4, 40
_ALLOW, _REFUSE = 0x7FFF0000, 0x00050000 | errno.EPERM
# The x32 calls of x86_64 are the same calls again, under numbers from here on.
_X32 = 0x40000000
# Such a mapping keeps all its pages for as long as one of them is mapped.
_SHARED_AND_ANONYMOUS = 0x01 | 0x20


def seccomp_filter() -> bytes | None:
    """The program for `bwrap --seccomp`, or None on a processor whose numbers we do not know."""
    architecture = ARCHITECTURES.get(platform.machine())
    if architecture is None:
        return None
    refuse, allow = _step(_RETURN, _REFUSE), _step(_RETURN, _ALLOW)
    steps = [_step(_LOAD, _TAG), _step(_IF_EQUAL, architecture.tag, skip_if_so=1), refuse]
    steps += [_step(_LOAD, _NUMBER), _step(_IF_AT_LEAST, _X32, skip_if_not=1), refuse]
    for number in architecture.refused.values():
        steps += [_step(_IF_EQUAL, number, skip_if_not=1), refuse]
    steps += [_step(_IF_EQUAL, architecture.mmap, skip_if_so=1), allow]
    steps += [_step(_LOAD, _FOURTH_ARGUMENT), _step(_AND, _SHARED_AND_ANONYMOUS)]
    steps += [_step(_IF_EQUAL, _SHARED_AND_ANONYMOUS, skip_if_not=1), refuse, allow]
    return b"".join(steps)


def _step(code: int, operand: int, skip_if_so: int = 0, skip_if_not: int = 0) -> bytes:
    return struct.pack("<HBBI", code, skip_if_so, skip_if_not, operand)
