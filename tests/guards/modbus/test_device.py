"""The device fails, lies or goes away."""

from collections import deque

import pytest
from pymodbus.constants import ExcCodes

from guards.modbus.answers import Owed
from hil.campaigns.serial_answers import campaign
from tests.guards.modbus.rig import AT, COILS, HOLDING, INPUTS, MIXER, Rig, hurried
from tests.support.tools import eventually


def running(rig):
    client = rig.client()
    assert not (client.write_coil(0, True, **AT).isError() or client.write_register(0, 200, **AT).isError())
    return client


def is_safe(rig):
    return rig.plc.get(COILS, 0) + rig.plc.get(HOLDING, 0) == [0, 0]


@pytest.mark.parametrize("serial", [(), ("device",)], ids=["tcp", "rtu"])
def test_a_lost_device_gives_the_gateways_exception_and_gets_the_safe_action_when_it_is_back(
    tmp_path, serial
):
    with Rig(tmp_path, serial, protocol=hurried(latency_ms=1500, max_age_ms=4000)) as rig:
        client = running(rig)
        rig.plc.stop()
        assert "lost the device" in rig.latch() and not is_safe(rig)
        assert client.write_coil(1, True, **AT).exception_code == 11
        assert client.read_input_registers(0, **AT).exception_code == 11
        assert rig.reset() == "the device does not answer"

        rig.plc.start()
        eventually(lambda: is_safe(rig))
        assert client.write_coil(1, True, **AT).exception_code == 4
        assert client.read_input_registers(0, **AT).registers == [200]
        assert rig.reset() is None
        assert not client.write_coil(1, True, **AT).isError()


def test_a_guard_that_ends_leaves_the_device_safe(tmp_path):
    with Rig(tmp_path) as rig:
        running(rig)
    assert rig.plc.writes == [(5, 0), (6, 0), (5, 0), (6, 0)]


def test_with_latching_a_violation_runs_the_safe_action(tmp_path):
    with Rig(tmp_path, on_violation="latch") as rig:
        client = running(rig)
        assert client.write_register(0, 1002, **AT).exception_code == 3
        eventually(lambda: is_safe(rig))
        assert rig.latch() == "too fast" and client.write_coil(1, True, **AT).exception_code == 4


def refuse(wanted, code):
    return lambda function, address, values: ExcCodes(code) if (function, address) == wanted else None


FAULTS = {
    "the device has": lambda plc: plc.set(COILS, 1, [True]),
    "input register 0 of unit 7 gives 300, which is not": lambda plc: plc.set(INPUTS, 0, [3000]),
    "5 in holding register 1 of unit 7 is not idle, stir or drain": lambda plc: plc.set(HOLDING, 1, [5]),
    "reading input registers 0 to 1 of unit 7 gave exception 4": lambda plc: setattr(
        plc, "action", refuse((4, 0), 4)
    ),
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_device_that_changes_by_itself_or_cannot_be_read_gets_the_safe_action(tmp_path, words):
    with Rig(tmp_path, protocol=hurried(max_age_ms=2000)) as rig:
        running(rig)
        FAULTS[words](rig.plc)
        assert words in rig.latch() and rig.guard.latch.cause == "machine"
        eventually(lambda: is_safe(rig))


def test_the_devices_own_exception_is_passed_on_and_for_a_write_it_latches(tmp_path):
    with Rig(tmp_path) as rig:
        client = running(rig)
        rig.plc.action = refuse((3, 13), 6)
        assert client.read_holding_registers(13, **AT).exception_code == 6 and rig.guard.latch is None
        rig.plc.action = refuse((5, 1), 2)
        assert client.write_coil(1, True, **AT).exception_code == 2
        assert rig.latch() == "the device refused a write to coil 1 of unit 7 with exception 2"
        eventually(lambda: is_safe(rig))


def only_the_fans(change):
    return lambda data: change(data) if data[7:10] == b"\x05\0\x01" else data


LIES = {
    "was not confirmed within the latency of 500 ms": lambda data: b"",
    "its answer to function 5 is damaged": lambda data: data[:-2] + b"\0\0",
    "a request that the guard had not made": lambda data: b"\xff\xff" + data[2:],
    "does not speak Modbus TCP": lambda data: b"HTTP/1.1 400 Bad Request",
}


@pytest.mark.parametrize("words", LIES)
def test_a_write_that_is_not_properly_confirmed_loses_the_device(tmp_path, words):
    with Rig(tmp_path, protocol=hurried(latency_ms=500) if "latency" in words else MIXER) as rig:
        rig.plc.distort = only_the_fans(LIES[words])
        assert rig.client().write_coil(1, True, **AT).exception_code == 11
        assert words in rig.latch()
        eventually(lambda: rig.plc.writes[1:3] == [(5, 0), (6, 0)])


def test_noise_on_a_serial_line_costs_a_reading_and_no_more(tmp_path):
    with Rig(tmp_path, ["device"], protocol=hurried(latency_ms=1000)) as rig:
        noise = [b"\xff"]
        rig.plc.distort = lambda data: data[:3] + noise.pop() + data[3:] if noise else data
        eventually(lambda: rig.adapter.details()["dropped_readings"])
        rig.sense(heat=33)
        assert rig.guard.latch is None


def once(answers):
    return lambda function, address, values: answers.pop((function, address), None)


def test_a_busy_device_is_asked_again(tmp_path):
    with Rig(tmp_path) as rig:
        rig.plc.action = once({(5, 1): ExcCodes.DEVICE_BUSY, (4, 0): ExcCodes.DEVICE_BUSY})
        assert not rig.client().write_coil(1, True, **AT).isError()
        eventually(lambda: rig.adapter.details()["dropped_readings"])
        rig.sense(heat=33)
        details = rig.adapter.details()
        assert (details["busy_answers"], details["dropped_readings"], rig.guard.latch) == (1, 1, None)
        assert rig.plc.writes == [(5, 1)] * 2 and rig.plc.get(COILS, 1) == [1]


def test_a_device_that_stays_busy_latches_within_the_latency(tmp_path):
    with Rig(tmp_path, protocol=hurried(latency_ms=500)) as rig:
        rig.plc.action = refuse((5, 1), 6)
        assert rig.client().write_coil(1, True, **AT).isError() and "write" in rig.latch()


@pytest.mark.parametrize("instead", [b"", b"\x7f\xff"], ids=["unheard", "impossible"])
def test_one_poll_that_is_unheard_or_has_a_bad_value_is_tried_again(tmp_path, instead):
    with Rig(tmp_path, protocol=hurried(latency_ms=500)) as rig:
        left = [instead]

        def spoil(data):
            return left.pop() and data[:9] + instead + data[11:] if left and data[7] == 4 else data

        rig.plc.distort = spoil
        eventually(lambda: rig.adapter.details()["dropped_readings"])
        rig.sense(heat=33)
        assert rig.guard.latch is None


def test_a_masters_read_that_is_unheard_costs_that_read_alone(tmp_path):
    with Rig(tmp_path) as rig:
        client = rig.client()
        rig.plc.distort = lambda data: b"" if data[7] == 2 else data
        assert client.read_discrete_inputs(0, **AT).exception_code == 11
        assert not client.write_coil(1, True, **AT).isError()


def test_no_answer_on_a_bad_serial_line_is_taken_for_another_requests(monkeypatch):
    counts = campaign(3000, seed=1)
    assert counts["wrong"] == 0 and counts["right"] > 2000 and counts["given up"] > 100
    monkeypatch.setattr(
        Owed, "asked", lambda self, request, now: self._queues.update({request.unit: deque([(request, now)])})
    )
    monkeypatch.setattr(Owed, "probe_before", lambda *_: None)
    assert campaign(3000, seed=1)["wrong"] > 0, "the judge must catch a link that forgets what is owed"
