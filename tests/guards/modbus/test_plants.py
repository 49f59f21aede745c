"""What running plants have: several units, free registers, control words, a local panel and busy masters."""

import pytest

from attestation.errors import BadInput
from attestation.language import Bool, Builder, Int, Parameter, Rate
from attestation.language.source import Mistake
from attestation.loader import load_protocol
from guards.modbus.pdus import Rejected
from guards.modbus.rules import Rules
from hbw.cli import main
from tests.guards.modbus.rig import AT, COILS, HOLDING, INPUTS, OTHER_UNIT, Rig, answer_on, framed, map_of
from tests.support.tools import eventually

on, rpm = Parameter("on", Bool()), Parameter("rpm", Int(0, 1000))
HEAD = "version = 2\nunit = 7\npoll_ms = 20\n"
COMMANDS = "[commands]\nAcid = { coil = 0 }\nBleach = { coil = 1 }\nSpeed = { holding_register = 0 }\n"
CONTROL_WORD = """[commands]
Acid = { holding_register = 0, bit = 0 }
Bleach = { holding_register = 0, bit = 1 }
Speed = { holding_register = 0, bits = "4-13" }
Flush = { holding_register = 0, bits = "2-3", value = 3 }
[[writable]]
holding_registers = 0
bits = 15
"""


def feeds():
    p = Builder("Feeds", latency_ms=5000)
    acid, bleach = p.variable("acid", Bool(), initial=False), p.variable("bleach", Bool(), initial=False)
    speed = p.variable("speed", Int(0, 1000), initial=0)
    p.invariant("never both", ~(acid & bleach))
    Acid, Bleach = (
        p.command("Acid", on, effect=acid.becomes(on)),
        p.command("Bleach", on, effect=bleach.becomes(on)),
    )
    Speed = p.command("Speed", rpm, effect=speed.becomes(rpm))
    p.allow(Acid, on.implies(~bleach))
    p.allow(Bleach, on.implies(~acid))
    p.allow(Speed, rpm <= 722)
    p.allow(p.command("Flush"))
    p.safe_action(Acid(False), Bleach(False), Speed(0))
    return p.build()


def plant(folder, text=COMMANDS, head=HEAD, **options):
    return Rig(folder, protocol=feeds(), text=head + text, **options)


def test_a_write_behind_the_guard_is_seen_however_busy_the_master_is(tmp_path):
    with plant(tmp_path) as rig:
        client = rig.client()
        assert not client.write_register(0, 1, **AT).isError()
        rig.plc.set(COILS, 0, [True])
        assert any(client.write_register(0, speed % 700, **AT).isError() for speed in range(20_000))
        assert rig.latch() == "the device has acid = true where the model has false"
        assert client.write_coil(1, True, **AT).exception_code == 4
        eventually(lambda: rig.plc.get(COILS, 0, 2) == [0, 0])


def test_one_frame_is_judged_by_the_state_that_it_leads_to(tmp_path):
    with plant(tmp_path) as rig:
        client = rig.client()
        for coils in ([True, False], [False, True], [True, False]):
            assert not client.write_coils(0, coils, **AT).isError() and rig.plc.get(COILS, 0, 2) == coils
        assert client.write_coils(0, [True, True], **AT).exception_code == 3


@pytest.mark.parametrize(
    ("coding", "passes", "fails"),
    [
        ('type = "float32", word_order = "big", scale = 10', [0x4290, 0x4CCD], [0x4290, 0x8000]),
        ("raw = [0, 27648], means = [0, 1000]", [19_950], [19_970]),
    ],
    ids=["72.15 and 72.25", "721.6 and 722.3"],
)
def test_a_set_point_passes_if_both_of_its_whole_neighbours_would(tmp_path, coding, passes, fails):
    with plant(tmp_path, COMMANDS.replace("register = 0", f"register = 0, {coding}")) as rig:
        client = rig.client()
        assert not client.write_registers(0, passes, **AT).isError()
        assert client.write_registers(0, fails, **AT).exception_code == 3
        polls = rig.plc.requests.count((3, 0))
        eventually(lambda: rig.plc.requests.count((3, 0)) > polls + 4)
        assert rig.plc.get(HOLDING, 0, len(passes)) == passes and rig.guard.latch is None


def test_one_rule_spans_two_units_and_the_safe_action_reaches_both(tmp_path):
    text = (
        COMMANDS.replace("coil = 1", "unit = 8, coil = 0") + "[[readable]]\nunit = 8\ninput_registers = [3]"
    )
    with plant(tmp_path, text, serial=["device"]) as rig:
        client, there = rig.client(), {"device_id": OTHER_UNIT}
        assert client.read_input_registers(3, **there).registers == [0]
        assert client.read_input_registers(3, **AT).exception_code == 2
        assert not client.write_coil(0, True, **there).isError()
        assert client.write_coil(0, True, **AT).exception_code == 3
        assert rig.plc.get(COILS, 0, unit=OTHER_UNIT) == [1]
        rig.plc.set(HOLDING, 0, [5])
        eventually(lambda: rig.plc.get(COILS, 0, unit=OTHER_UNIT) == [0])


def test_free_registers_take_what_their_range_allows_until_a_latch(tmp_path):
    free = (
        '[[writable]]\nholding_registers = "1-2"\ntype = "int16"\nmin = -5\nmax = 50\n[[writable]]\ncoils = 9'
    )
    with plant(tmp_path, COMMANDS + free) as rig:
        client = rig.client()
        assert not client.write_registers(0, [7, 0xFFFB, 50], **AT).isError()
        assert not client.write_coil(9, True, **AT).isError()
        assert not client.mask_write_register(address=2, and_mask=0xFFF0, or_mask=1, **AT).isError()
        assert client.write_registers(0, [8, 0xFFFA], **AT).exception_code == 3
        assert client.mask_write_register(address=2, and_mask=0xFF, or_mask=0x100, **AT).exception_code == 3
        assert rig.plc.get(HOLDING, 0, 3) == [7, 0xFFFB, 49]
        rig.plc.set(COILS, 0, [True])
        assert rig.latch() and client.write_register(1, 0, **AT).exception_code == 4


def test_the_fields_of_a_control_word_are_commands_and_the_safe_action_keeps_the_other_bits(tmp_path):
    with plant(tmp_path, CONTROL_WORD) as rig:
        client = rig.client()
        for word in (0x8051, 0x8051, 0x8052, 0x805E):
            assert not client.write_register(0, word, **AT).isError()
        assert [rig.guard.values[name] for name in ("acid", "bleach", "speed")] == [False, True, 5]
        both, too_fast, unlisted, no_command = 0x805F, 0xAFFE, 0xC05E, 0x8056
        for word in (both, too_fast, unlisted, no_command):
            assert client.write_register(0, word, **AT).exception_code == 3
        rig.plc.set(HOLDING, 0, [0xC05F])
        eventually(lambda: rig.plc.get(HOLDING, 0) == [0xC00C])


def test_a_map_with_reads_only_and_identification(tmp_path):
    p = Builder("Meter")
    p.allow(p.command("Nothing"))
    text = HEAD + 'identification = true\n[readable]\ninput_registers = ["0-3"]'
    with Rig(tmp_path, protocol=p.build(), text=text) as rig:
        sock = rig.socket()
        for pdu, start in [
            ("04 0000 0001", "040200c8"),
            ("2b 0e 01 00", "2b0e01"),
            ("2b 0d 01 00", "ab01"),
            ("06 0000 0001", "8602"),
        ]:
            sock.sendall(framed(pdu))
            assert answer_on(sock)[7:].hex().startswith(start)
    with pytest.raises(BadInput, match="it lists nothing"):
        map_of(tmp_path, HEAD, p.build())


def test_a_frame_with_too_many_ways_to_read_it_is_refused(tmp_path):
    p = Builder("Many")
    p.allow(p.command("Set", *(Parameter(f"a{n}", Int(0, 9)) for n in range(7))))
    text = "[commands.Set.arguments]\n" + "".join(
        f"a{n} = {{ holding_register = {n}, scale = 0.5 }}\n" for n in range(7)
    )
    with pytest.raises(Rejected, match="too many numbers that are not whole"):
        Rules(map_of(tmp_path, HEAD + text, p.build())).meaning(
            7, bytes.fromhex("10 0000 0007 0e" + "0001" * 7)
        )


PANEL = """
from attestation.language import Bool, Builder, Int, Parameter
p, on = Builder("Panel", latency_ms=5000), Parameter("on", Bool())
pump = p.shared_variable("pump", Bool(), initial=False, max_age_ms=20_000)
level = p.sensor("level", Int(0, 1000), initial=200, max_age_ms=20_000)
Pump = p.command("Pump", on, effect=pump.becomes(on))
p.allow(Pump, on.implies(level > 100))
p.reflex("dry", pump & (level <= 100), Pump(False))
p.safe_action(Pump(False))
{}
protocol = p.build()
"""


def test_a_local_panel_may_change_a_shared_variable_and_the_reflexes_cover_that(tmp_path):
    (path := tmp_path / "panel.py").write_text(PANEL.format(""))
    text = HEAD + "sensors.level.input_register = 0\ncommands.Pump.coil = 0"
    with Rig(tmp_path, protocol=load_protocol(path), text=text) as rig:
        client = rig.client()
        assert not (client.write_coil(0, True, **AT).isError() or client.write_coil(0, False, **AT).isError())
        rig.plc.set(COILS, 0, [True])
        eventually(lambda: rig.guard.values["pump"])
        rig.plc.set(INPUTS, 0, [50])
        for _ in range(2):
            eventually(lambda: rig.plc.get(COILS, 0) == [0])
            rig.plc.set(COILS, 0, [True])
        eventually(lambda: rig.plc.get(COILS, 0) == [0])
        assert rig.guard.latch is None


def test_the_proof_allows_for_the_panel(tmp_path, capsys):
    (path := tmp_path / "panel.py").write_text(PANEL.format('p.invariant("wet", pump.implies(level > 100))'))
    assert main(["prove", str(path)]) == 1 and "wet" in capsys.readouterr().out
    p = Builder("Panel", latency_ms=100)
    with pytest.raises(Mistake, match="it can have no rates"):
        p.assume_rates(p.shared_variable("speed", Int(0, 9), 0, 1000), rises=Rate(1))


def test_a_watching_guard_passes_everything_sends_nothing_and_says_what_it_would_have_done(tmp_path):
    with plant(tmp_path, watching=True) as rig:
        client = rig.client()
        assert not (client.write_coil(0, True, **AT).isError() or client.write_coil(1, True, **AT).isError())
        assert not client.write_register(9, 1, **AT).isError()
        assert rig.plc.get(COILS, 0, 2) == [1, 1] and rig.guard.latch is None
        assert rig.guard.recorder.violation_count >= 2
    assert rig.plc.writes == [(5, 0), (5, 1), (6, 9)]
