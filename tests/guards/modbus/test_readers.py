"""The map file, the values in it, and seeded fuzzing of all that reads the wire."""

import random
import struct
from collections import Counter
from fractions import Fraction
from pathlib import Path

import pytest

from attestation.errors import BadInput
from attestation.language import Int
from attestation.loader import load_protocol
from guards.modbus import frames, pdus
from guards.modbus.adapter import ModbusAdapter
from guards.modbus.mapfile import load_map
from guards.modbus.points import Point, Span, Table, joined
from guards.modbus.rules import Rules
from guards.modbus.serial_line import SerialPort
from tests.guards.modbus.rig import ANY_PORT, HERE, MAP, MIXER, UNIT, framed, map_of

TEXT = (HERE / "mixer.toml").read_text()
EXAMPLE = Path(__file__).parents[3] / "examples" / "level"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("version = 1", "", "begin with `version = 1`"),
        ("version = 1", "version = 3", "begin with `version = 1`"),
        ("unit = 7", "unit = 256", "unit: .* 255"),
        ("unit = 7", "slave = 7", "slave: there is no such key"),
        ("poll_ms = 20", "poll_ms = 0", "poll_ms"),
        ("heat = {", "warmth = {", "sensors.warmth is not in the protocol, which has heat, lid_open"),
        ("heat = {", "# {", r"\[sensors.heat\] is missing"),
        ("Fan = {", "# {", r"\[variables.fan\] is missing"),
        ("coil = 0", "coil = 0, holding_register = 9", "exactly one of"),
        ("coil = 0", "discrete_input = 0", "must be written to coils"),
        ("tank = { holding_register = 2", 'tank = { holding_register = 2, bits = "0-3"', "whole registers"),
        ("scale = 0.1", "scale = 0.001", "can show only -32.768 to 32.767, and the protocol has"),
        ("scale = 0.1", "raw = [0, 1]", "what they stand for in means"),
        ("scale = 0.1", 'word_order = "big"', "does not apply to one register"),
        ("[commands.Dose.arguments]", "[commands.Dose]\ncoil = 9\n[commands.Dose.arguments]", "belong there"),
        *(
            ("[readable]", f"[[writable]]\n{keys}\n[readable]", cause)
            for keys, cause in {
                "coils = 1": "would let a program write Fan",
                "unit = 7": "exactly one of coils and holding_registers",
                "coils = 9\nmin = 0": "min does not apply to coils",
                "holding_registers = 9\nmin = 0": "both min and max",
                "holding_registers = 9\nbits = 1\nmin = 0": "take no type and no range",
                'holding_registers = 9\ntype = "int32"\nword_order = "big"': "a value of its type takes 2",
                "\n[[writable]]\n".join(
                    f'unit = {n}\ncoils = "0-65535"' for n in range(4)
                ): "at most 200,000",
            }.items()
        ),
        (TEXT, "version = 2", r"\[sensors.heat\] is missing"),
        ("coil = 0", "coil = 65536", "65535"),
        ("coil = 0", "coil = true", "valid integer"),
        ("coil = 0", "coil = 1", "commands.Heat and commands.Fan share coil 1"),
        ("coil = 0", "coil = 0, scale = 2", "Heat.scale does not apply"),
        ("coil = 0", "coil = 0, value = true", "for a command without arguments"),
        (", value = true", "", "for a command without arguments"),
        ("value = true", "value = 2", "cannot hold exactly 2"),
        ("input_register = 1", "holding_register = 4", "would let a program write the sensor lid_open"),
        ("scale = 0.1", "scale = 0", "must not be 0"),
        ("scale = 0.1", "scale = nan", "finite"),
        (', word_order = "little"', "", "needs word_order"),
        ("holding_register = 3", "holding_register = 65535", "beyond the last address"),
        ("holding_register = 3", "holding_register = 5", "side by side"),
        ("holding_register = 2", "holding_register = 4", "side by side"),
        ("tank = {", "# {", r"Dose.arguments.tank\] is missing"),
        ("drain = 6", "drain = 2", "a number of its own"),
        (", drain = 6", "", "each of idle, stir, drain"),
        ('"10-11"', '"11-10"', "neither an address"),
        ("13]", "true]", "neither an address"),
        ("[readable]", "[readable", "not valid TOML"),
    ],
)
def test_a_wrong_map_is_refused_with_the_key_and_the_cause(tmp_path, old, new, cause):
    assert old in TEXT
    (tmp_path / "map.toml").write_text(TEXT.replace(old, new, 1))
    with pytest.raises(BadInput, match=cause):
        load_map(tmp_path / "map.toml", MIXER)


def test_the_guard_must_be_able_to_write_its_own_commands(tmp_path):
    source = (HERE / "mixer.py").read_text()
    for action, text, cause in [
        (
            "Rinse",
            TEXT.replace("Rinse = ", "# "),
            r"\[commands.Rinse\] is missing; a reflex or the safe action",
        ),
        ("Turn(5)", TEXT.replace("scale = 0.5", "scale = 10"), "cannot hold exactly 5"),
        ("Turn(speed)", TEXT.replace('"int16", scale = 0.5', '"uint16"'), "-1000 does not fit"),
    ]:
        (tmp_path / "protocol.py").write_text(source.replace("Turn(0)", action))
        (tmp_path / "map.toml").write_text(text)
        with pytest.raises(BadInput, match=cause):
            load_map(tmp_path / "map.toml", load_protocol(tmp_path / "protocol.py"))


def test_a_line_that_is_too_slow_for_the_proof_is_refused(tmp_path):
    level = load_protocol(EXAMPLE / "protocol.py")
    text = (EXAMPLE / "modbus.toml").read_text()

    def adapter(more):
        (tmp_path / "map.toml").write_bytes(f"# Füllstand\n{text}{more}".encode("cp1252"))
        device_map = load_map(tmp_path / "map.toml", level)
        return ModbusAdapter(level, EXAMPLE, device_map, ANY_PORT, SerialPort("/nowhere", 9600))

    adapter('[readable]\ninput_registers = ["1-10"]')
    with pytest.raises(
        BadInput, match=r"at 9600 baud .* takes 3\d\d ms, and the protocol's latency_ms is 130"
    ):
        adapter('[readable]\ninput_registers = ["1-400"]')


@pytest.mark.parametrize(
    ("settings", "words", "value"),
    [
        ({}, (0xFFFF,), 65535),
        ({"format": "int16"}, (0xFFFF,), -1),
        ({"format": "int32"}, (0xFFFE, 0x1DC0), -123456),
        ({"format": "uint32", "low_word_first": True}, (0xE240, 0x0001), 123456),
        ({"format": "float32", "scale": Fraction(1000)}, (0x3F99, 0x999A), 1200),
        ({"scale": Fraction("-0.1")}, (30,), -3),
        ({"scale": Fraction(1, 160), "offset": Fraction(-25)}, (12000,), 50),
        ({"low_byte_first": True}, (0x3412,), 0x1234),
        ({"format": "int64"}, (0xFFFF, 0xFFFF, 0xFFFE, 0x1DC0), -123456),
        ({"format": "float64", "low_word_first": True}, (0, 0, 0, 0x4059), 100),
        ({"mask": 0x0F00}, (0x0500,), 5),
    ],
)
def test_sign_scale_and_word_order(settings, words, value):
    point = Point(Table.HOLDING_REGISTER, 0, Int(-(10**6), 10**6), **settings)
    assert (point.decode(words), point.encode(value)) == (value, words)


def test_not_a_number_is_no_value():
    with pytest.raises(ValueError, match="nan in input registers 0 to 1"):
        Point(Table.INPUT_REGISTER, 0, Int(0, 9), "float32").decode((0x7FC0, 0))


def test_a_poll_skips_gaps_and_splits_no_value():
    table = Table.INPUT_REGISTER
    spans = [Span(table, address, 2) for address in (*range(0, 130, 2), 131)]
    assert list(joined(spans)) == [Span(table, 0, 124), Span(table, 124, 6), Span(table, 131, 2)]


GOOD = [
    "01 0000 0002",
    "04 0000 0002",
    "05 0001 ff00",
    "06 0000 0010",
    "0f 0000 0002 01 02",
    "16 0001 fff0 0002",
]
GOOD += ["10 0000 0005 0a 0002 0002 0001 0005 0000", "17 000a 0002 0000 0001 02 0004"]


def mutated(chance, data):
    data = bytearray(data)
    for _ in range(chance.choice([0, 1, 1, 2, 5])):
        at = chance.randrange(len(data) + 1)
        new = bytes([chance.choice([0, 1, 2, 4, 0xFF, chance.randrange(256)])]) * chance.choice(
            [0, 1, 1, 1, 2]
        )
        data[at : at + chance.choice([0, 1, 1, 1])] = new
    return bytes(data)


def written_by(pdu):
    """What a device would write, by the standard alone: for each table and address, the word."""
    function, at = pdu[0], 5 if pdu[0] == 23 else 1
    address, count = struct.unpack_from(">HH", pdu, at)
    if function in (5, 6):
        assert len(pdu) == 5 and (function == 6 or count in (0, 0xFF00))
        return {(1, address): int(count > 0)} if function == 5 else {(3, address): count}
    size, data = pdu[at + 4], pdu[at + 5 :]
    assert size == len(data) == (-(-count // 8) if function == 15 else 2 * count)
    if function == 15:
        return {(1, address + n): data[n // 8] >> n % 8 & 1 for n in range(count)}
    return {(3, address + n): word for n, word in enumerate(struct.unpack(f">{count}H", data))}


@pytest.mark.parametrize("rounds", [5000, pytest.param(300_000, marks=pytest.mark.campaign)])
def test_fuzzed_requests_are_refused_or_do_just_what_was_judged(rounds):
    chance, rules, outcomes = random.Random(rounds), Rules(MAP), Counter()
    for _ in range(rounds):
        good = framed(chance.choice(GOOD))
        is_tcp = chance.random() < 0.5
        if chance.random() < 0.7:
            frame = frames.Frame(UNIT, mutated(chance, good[7:]))
            buffer = bytearray(frame.for_tcp() if is_tcp else frame.for_rtu())
        else:
            buffer = bytearray(mutated(chance, good if is_tcp else frames.Frame(UNIT, good[7:]).for_rtu()))
        try:
            frame = frames.take_tcp(buffer) if is_tcp else frames.take_rtu(buffer, pdus.REQUESTS)
            request, commands, _ = rules.meaning(frame.unit, frame.pdu) if frame else (None, (), ())
        except (frames.NotModbus, pdus.Rejected) as error:
            outcomes[type(error).__name__] += 1
            continue
        outcomes["write" if commands else "other"] += 1
        if commands:
            if abs(commands[0].args[0] if commands[0].name == "Turn" else 0) > 1000:
                continue
            judged = {}
            for command in commands:
                judged |= written_by(pdus.encode(rules.request_for(command)))
            written = written_by(frame.pdu)
            # The speed's register counts in halves, and the nearest whole speed is judged.
            assert abs(judged.pop((3, 0), 0) - written.get((3, 0), 0)) in (0, 1, 0xFFFF)
            assert written_by(pdus.encode(request)) == written == written | judged
            assert judged.keys() == written.keys() - {(3, 0)}
        elif request:
            assert request.function in (1, 2, 3, 4, 22) and pdus.encode(request) == frame.pdu
    assert len(outcomes) == 4 and min(outcomes.values()) > rounds / 100


def test_fuzzed_answers_are_refused_or_have_the_words_that_were_asked_for():
    chance, taken = random.Random(1), 0
    pairs = [(Span(Table.COIL, 0, 9), "01 02 ff 01"), (Span(Table.INPUT_REGISTER, 0, 2), "04 04 0001 0002")]
    for _ in range(5000):
        span, answer = chance.choice(pairs)
        buffer = bytearray(frames.Frame(UNIT, mutated(chance, bytes.fromhex(answer))).for_rtu())
        frame = frames.take_rtu(buffer, pdus.ANSWERS) or frames.whole_rtu(bytes(buffer))
        if frame and pdus.is_answer(frame.pdu, pdus.reading(span)) and pdus.exception_code(frame.pdu) is None:
            assert len(pdus.words_of(frame.pdu, span)) == span.size
            taken += 1
    assert 1000 < taken < 4000


@pytest.mark.parametrize(("scale", "cause"), [(0.01, "can show only 0 to 655"), (20, "moves in steps of 20")])
def test_a_scale_that_would_hide_an_overflow_is_refused(tmp_path, scale, cause):
    text = (EXAMPLE / "modbus.toml").read_text().replace("# in mm", f"\nscale = {scale}")
    with pytest.raises(BadInput, match=cause):
        map_of(tmp_path, text, load_protocol(EXAMPLE / "protocol.py"))
