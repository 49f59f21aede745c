"""Floods and fuzzes `hbw guard modbus`, and times its reflex and weighs its memory meanwhile.

python -m hil.campaigns.modbus_guard [--requests N] [--reflexes N] [--seed N]
"""

import argparse
import contextlib
import json
import multiprocessing
import random
import socket
import statistics
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from multiprocessing.synchronize import Event
from pathlib import Path
from typing import Any

from attestation.errors import Unreachable
from guards.modbus.frames import Frame, take_tcp
from hil import processes
from hil.bench.modbus_guard import HOST, Guarded, connected, guarded

VALVE, PUMP, ALARM = 0, 1, 2
FLOODING_CONNECTIONS = 16
_BATCH = 50
_REFLEX_SECONDS = 10.0
# A read, an allowed write, a forbidden one, one that is not mapped, and an unknown function.
_REQUESTS = [bytes.fromhex(pdu) for pdu in ("0400000001", "0500010000", "050001ff00", "050002ff00", "41")]


def measure(folder: Path, requests: int, reflexes: int, seed: int) -> dict[str, Any]:
    chance = random.Random(seed)
    with guarded(folder) as setup:
        quiet = _reflex_ms(setup, reflexes, chance)
        with _flooded(setup.guard_port):
            flooded = _reflex_ms(setup, reflexes, chance)
        answers = _fuzz(setup.guard_port, requests, chance)
        megabytes = processes.megabytes(setup.guard)
        answers += _fuzz(setup.guard_port, 9 * requests, chance)
        with connected(setup.device_port) as device, connected(setup.guard_port) as program:
            return {
                "reflex_ms": {"quiet": _summary(quiet), "flooded": _summary(flooded)},
                "answers": dict(answers.most_common()),
                "mb_after_a_tenth": megabytes,
                "mb_at_the_end": processes.megabytes(setup.guard),
                "forbidden_write_arrived": any(device.read_coils(PUMP, count=2).bits),
                "still_serves": not program.write_coil(VALVE, True).isError(),
            }


def _reflex_ms(setup: Guarded, count: int, chance: random.Random) -> list[float]:
    """From raising the alarm at the device to finding the valve closed there. The wait for a poll counts."""
    times = []
    with connected(setup.device_port) as device, connected(setup.guard_port) as program:
        for _ in range(count):
            give_up = time.monotonic() + _REFLEX_SECONDS
            while program.write_coil(VALVE, True).isError():
                _pause(give_up)
            time.sleep(chance.uniform(0, 0.1))
            began = time.monotonic()
            device.write_coil(ALARM, True)
            while device.read_coils(VALVE).bits[0]:
                _pause(give_up)
            times.append((time.monotonic() - began) * 1000)
            device.write_coil(ALARM, False)
    return times


def _pause(give_up: float) -> None:
    if time.monotonic() > give_up:
        raise Unreachable("the guard has latched, or its reflex did not come")
    time.sleep(0.001)


@contextlib.contextmanager
def _flooded(port: int) -> Iterator[None]:
    has_begun, is_over = multiprocessing.Event(), multiprocessing.Event()
    flood = multiprocessing.Process(target=_flood, args=(port, has_begun, is_over), daemon=True)
    flood.start()
    try:
        has_begun.wait(_REFLEX_SECONDS)
        yield
        if not flood.is_alive():
            raise Unreachable("the flood ended early")
    finally:
        is_over.set()
        flood.join()


def _flood(port: int, has_begun: Event, is_over: Event) -> None:
    """Every connection always has requests waiting."""
    connections = [
        socket.create_connection((HOST, port), _REFLEX_SECONDS) for _ in range(FLOODING_CONNECTIONS)
    ]
    batch = b"".join(Frame(1, pdu).for_tcp() for pdu in _REQUESTS * (_BATCH // len(_REQUESTS)))
    buffers = [bytearray() for _ in connections]
    for sock in connections:
        sock.sendall(batch)
    has_begun.set()
    while not is_over.is_set():
        for sock, buffer in zip(connections, buffers, strict=True):
            sock.sendall(batch)
            _answers(sock, buffer)


def _fuzz(port: int, count: int, chance: random.Random) -> Counter[str]:
    """Half of the requests are damaged. Each batch has its own connection, and ends in random bytes."""
    answers: Counter[str] = Counter()
    for _ in range(count // _BATCH):
        pdus = [bytearray(chance.choice(_REQUESTS)) for _ in range(_BATCH)]
        for pdu in pdus[::2]:
            at = chance.randrange(len(pdu))
            pdu[at : at + chance.randint(0, 1)] = chance.randbytes(chance.choice([1, 1, 1, 2, 200]))
        batch = b"".join(Frame(1, bytes(pdu), number).for_tcp() for number, pdu in enumerate(pdus))
        with socket.create_connection((HOST, port), _REFLEX_SECONDS) as sock:
            sock.sendall(batch + chance.randbytes(chance.randrange(20)))
            for number, answer in enumerate(_answers(sock, bytearray())):
                if answer.transaction != number or answer.pdu[0] | 0x80 != pdus[number][0] | 0x80:
                    raise Unreachable(f"{pdus[number].hex()} was answered with {answer}")
                answers[f"exception {answer.pdu[1]}" if answer.pdu[0] & 0x80 else "passed"] += 1
    return answers


def _answers(sock: socket.socket, buffer: bytearray) -> list[Frame]:
    frames: list[Frame] = []
    while len(frames) < _BATCH:
        if frame := take_tcp(buffer):
            frames.append(frame)
        elif data := sock.recv(4096):
            buffer += data
        else:
            raise Unreachable("the guard hung up before it had answered")
    return frames


def _summary(times: list[float]) -> dict[str, float]:
    return {"median": round(statistics.median(times), 1), "longest": round(max(times), 1)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--requests", type=int, default=30_000, help="before the first weighing, of ten times as many"
    )
    parser.add_argument("--reflexes", type=int, default=100, help="without the flood, and again with it")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        report = measure(Path(folder), args.requests, args.reflexes, args.seed)
    print(json.dumps(report, indent=1))
    return int(report["forbidden_write_arrived"] or not report["still_serves"])


if __name__ == "__main__":
    sys.exit(main())
