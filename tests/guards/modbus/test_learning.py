"""From traffic to a draft, and any rules tried on a capture. dpkt builds the packets here."""

import json
import random
import socket
import sys
import tracemalloc

import dpkt
import pytest

from attestation.errors import BadInput
from guards.learning.capture import Capture
from guards.learning.survey import Survey
from hbw.cli import main
from hbw.supervisor import ports
from hil import processes
from hil.bench.modbus_guard import connected
from tests.guards.modbus.rig import framed
from tests.guards.modbus.test_readers import EXAMPLE
from tests.support.tools import eventually, hbw
from warehouse.launching import HBW

LEVEL = "--protocol", str(EXAMPLE / "protocol.py"), "--map", str(EXAMPLE / "modbus.toml")


def packets(exchanges, device="127.0.0.2"):
    ends, numbers = [("127.0.0.1", 40_000), (device, 502)], [2**32 - 100, 7]
    for transaction, (unit, *pdus) in enumerate(exchanges):
        for way, pdu in enumerate(pdus):
            (source, from_port), (target, to_port) = ends[way], ends[1 - way]
            data = framed(pdu, unit, transaction % 0x10000)
            tcp = dpkt.tcp.TCP(
                sport=from_port, dport=to_port, seq=numbers[way] % 2**32, flags=0x18, data=data
            )
            numbers[way] += len(data)
            ip = dpkt.ip.IP(src=socket.inet_aton(source), dst=socket.inet_aton(target), p=6, data=tcp)
            yield bytes(dpkt.ethernet.Ethernet(data=ip))


def captured(path, found):
    with path.open("wb") as file:
        writer = (dpkt.pcapng if path.suffix == ".pcapng" else dpkt.pcap).Writer(file)
        for number, packet in enumerate(found):
            writer.writepkt(packet, 1000 + number / 100)
    return str(path)


def write(pdu, unit=1):
    return unit, pdu, pdu[:12]


def shift(rounds=20):
    for n in range(rounds):
        yield 1, "04 0000 0002", "04 04 0001 0002"
        yield from (write(f"05 000{n % 2} {state}") for state in ("ff00", "0000"))
        yield write(f"06 0005 {100 + 5 * (n % 20):04x}")
        yield write(f"06 0006 {(n % 3 - 1) & 0xFFFF:04x}", unit=2)
        yield 2, "2b 0e 01 00", "ab 01"
        yield 1, "16 0009 00ff 0100", "16 0009 00ff 0100"


def run(capsys, *words):
    status = main([*map(str, words), "--json"])
    return status, json.loads(capsys.readouterr().out)


def rules_in(folder):
    return "--protocol", folder / "protocol.py", "--map", folder / "modbus.toml"


@pytest.mark.parametrize("name", ["shift.pcap", "shift.pcapng"])
def test_the_draft_passes_its_own_traffic_and_refuses_what_was_not_seen(tmp_path, capsys, name):
    capture, draft = captured(tmp_path / name, packets(shift())), tmp_path / "draft"
    assert run(capsys, "learn", capture, "-o", draft)[1]["requests"] == 140
    source = (draft / "protocol.py").read_text()
    assert (
        "never unit1_coil0 with unit1_coil1" in source and "GUESS" in source and "safe_action" not in source
    )
    status, report = run(capsys, "check", capture, *rules_in(draft))
    assert (status, report["requests"], report["refused"]) == (0, 140, 0)

    news = [
        write("06 0005 0064"),
        write("06 0005 0096"),
        write("06 0005 0200"),
        write("06 0006 0002", 2),
        write("05 0003 ff00"),
    ]
    status, report = run(capsys, "check", captured(tmp_path / "new.pcap", packets(news)), *rules_in(draft))
    assert status == 1 and [one["reason"] for one in report["reasons"]] == [
        "unit1_register5 never moved by over 5",
        "unit1_register5 was only seen from 100 to 195",
        "unit2_register6 was only seen from -1 to 1",
        "a write to coil 3 is not made of mapped commands",
    ]
    assert (
        main(["learn", capture, "-o", str(draft)]) == 2 and "may hold your edits" in capsys.readouterr().err
    )


@pytest.mark.parametrize("seed", range(3))
def test_any_traffic_passes_its_own_draft(tmp_path, capsys, seed):
    chance = random.Random(seed)

    def exchange():
        unit, at = chance.choice([1, 2, 255]), f"{chance.randrange(4 + 30 * seed):04x}"
        return chance.choice(
            [
                write(f"05 {at} {chance.choice(['ff00', '0000'])}", unit),
                write(f"10 {at} 0002 04 {chance.randbytes(4).hex()}", unit),
                (unit, f"01 {at} 0003", f"01 01 0{chance.randrange(8)}"),
                (unit, f"03 {at} 0001"),
            ]
        )

    capture = captured(tmp_path / "any.pcap", packets(exchange() for _ in range(500)))
    assert run(capsys, "learn", capture, "-o", tmp_path)[0] == 0
    status, report = run(capsys, "check", capture, *rules_in(tmp_path))
    assert (status, report["requests"], report["reasons"]) == (0, 500, [])


def test_a_protocol_with_sensors_is_tried_on_the_masters_own_reads(tmp_path, capsys):
    traffic = [(1, "04 0000 0001", "04 02 0384"), write("05 0000 ff00")]
    assert main(["check", captured(tmp_path / "tank.pcap", packets(traffic)), *LEVEL]) == 1
    assert "the valve may open only below 800 mm" in capsys.readouterr().out
    assert main(["check", captured(tmp_path / "blind.pcap", packets(traffic[1:])), *LEVEL]) == 1
    assert "Not judged: 1 writes" in capsys.readouterr().out


def test_a_capture_that_is_out_of_order_cut_short_and_full_of_other_traffic(tmp_path, capsys):
    whole = list(packets(shift()))
    sound = list(Capture(tmp_path / captured(tmp_path / "whole.pcap", whole)).exchanges())
    mixed = whole[:2]
    for at in range(2, len(whole), 6):
        mixed += [*reversed(whole[at : at + 6]), whole[at], bytes(dpkt.ethernet.Ethernet(type=0x0806))]
    path = tmp_path / "mixed.pcapng"
    captured(path, [*mixed, *packets(shift(1), "127.0.0.3"), whole[0]])
    path.write_bytes(path.read_bytes()[:-9])
    found = [one for one in Capture(path).exchanges() if one.device == "127.0.0.2:502"]
    assert [one[2:] for one in found] == [one[2:] for one in sound]
    assert run(capsys, "learn", path, "-o", tmp_path)[1]["left_out"] == {
        "packets of other traffic": 47,
        "ends of the file that are cut short or damaged": 1,
        "requests to 127.0.0.3:502, which --device can choose": 7,
    }


@pytest.mark.parametrize("name", ["fuzzed.pcap", "fuzzed.pcapng"])
def test_a_damaged_capture_is_read_or_refused(tmp_path, name):
    path, chance, read = tmp_path / name, random.Random(1), 0
    captured(path, packets(shift(2)))
    whole = path.read_bytes()
    for _ in range(500):
        data = bytearray(whole[: chance.choice([None, chance.randrange(1, len(whole))])])
        for _ in range(chance.choice([1, 3, 20])):
            data[chance.randrange(len(data))] = chance.choice([0, 0xFF, chance.randrange(256)])
        path.write_bytes(data)
        try:
            survey = Survey()
            for exchange in Capture(path).exchanges():
                survey.take(exchange.request, exchange.answer)
            read += survey.requests > 0
        except BadInput as error:
            assert name in str(error)
    assert 200 < read < 500


def test_memory_does_not_grow_with_the_capture(tmp_path):
    peaks = []
    for rounds in (100, 600):
        path, survey = tmp_path / captured(tmp_path / "long.pcap", packets(shift(rounds))), Survey()
        tracemalloc.start()
        for exchange in Capture(path).exchanges():
            survey.take(exchange.request, exchange.answer)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 20_000


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"", "not a pcap"), (b"PK\3\4" * 20, "not a pcap"), (None, "no guard has watched")],
)
def test_what_is_no_traffic_is_explained(tmp_path, capsys, content, cause):
    (tmp_path / "file").write_bytes(content or b"")
    assert main(["learn", str(tmp_path if content is None else tmp_path / "file"), "-o", str(tmp_path)]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.campaign
def test_from_watching_to_an_enforcing_guard(tmp_path):
    device, port, log = ports.claim("127.0.0.1:0"), ports.claim("127.0.0.1:0"), tmp_path / "log"
    state, draft = ("--state-dir", tmp_path / "state"), tmp_path / "draft"
    tank = sys.executable, EXAMPLE / "modbus_device.py", "--port", device.split(":")[1]

    def shift_behind(*flags):
        starts = log.read_text().count("programs connect to")
        with processes.running(
            [*HBW, "guard", "modbus", *state, "--to", device, "--listen", port, *flags], log
        ):
            eventually(lambda: log.read_text().count("programs connect to") > starts, 90)
            with connected(int(port.split(":")[1])) as master:
                eventually(lambda: not master.read_input_registers(0).isError())
                assert not any(master.write_coil(0, state).isError() for state in (True, False))
                return bool(flags[1:]) and master.write_coil(1, False).isError(), hbw("status", *state).stdout

    with processes.running(tank, log):
        assert "protects nothing" in shift_behind("--watch")[1]
        assert hbw("learn", state[1], "-o", draft).returncode == 0
        is_refused, status = shift_behind("--watch", *rules_in(draft))
        assert not is_refused and "a write to coil 1 is not made of mapped commands" in status
        is_refused, status = shift_behind(*rules_in(draft))
        assert is_refused and "proved" in status
    assert "Traceback" not in log.read_text()
