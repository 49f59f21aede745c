"""Recording, reading and replaying, with the real motion against the simulator in lock step."""

import asyncio
import gzip
import json
import os
import zlib

import pytest

from attestation.errors import BadInput
from drivers.motion import axis, plans
from drivers.motion.belt import Belt
from hbw.cli import main
from hil.lockstep import bench
from hil.recording import recorder
from hil.recording.lines import Cycle, header
from hil.recording.reader import Reader
from hil.recording.recorder import Recorder, recording
from hil.recording.replay import replay
from tests.hil.recordings import FORMAT_1, SAMPLE, SAMPLE_MACHINE, record
from tests.support.tools import eventually
from warehouse.config.driver import DriverConfig

ONE_JOB = [("store", "red")]


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    path = tmp_path_factory.mktemp("recording") / "run.jsonl.gz"
    assert record(path, SAMPLE_MACHINE, jobs=ONE_JOB) == [""]
    return path


@pytest.fixture(scope="module")
def text(fresh):
    return gzip.decompress(fresh.read_bytes()).decode()


def cycles_in(path):
    return [entry for entry in Reader(path).whole() if isinstance(entry, Cycle)]


def written(tmp_path, data):
    (tmp_path / "file").write_bytes(data)
    return tmp_path / "file"


def test_a_recording_of_format_1_still_replays():
    outcome = replay(FORMAT_1)
    assert (outcome.difference, outcome.ending, outcome.orders) == (None, "", 14)


def job_with(observer):
    async def work():
        async with bench(observer=observer) as running:
            return await running.job("store", "red")

    return asyncio.run(work())


def test_the_driver_still_does_what_it_did_in_the_sample():
    outcome = replay(SAMPLE)
    assert not outcome.difference, (
        f"{outcome.difference}\nIf that is meant, run `python -m tests.hil.recordings` and commit the sample."
    )
    assert (outcome.orders, outcome.faults, outcome.ending) == (14, [], "")


def test_every_cycle_is_read_back_as_it_was(tmp_path):
    seen = []

    class Spy(Recorder):
        def cycle(self, inputs, outputs):
            seen.append(Cycle(inputs, outputs))
            super().cycle(inputs, outputs)

    path = tmp_path / "run.gz"
    spy = Spy(path, os.open(path, os.O_WRONLY | os.O_CREAT), 10**6, header(DriverConfig()))
    assert job_with(spy) == ""
    spy.close()
    assert cycles_in(path) == seen


@pytest.mark.parametrize(
    ("owner", "name", "value", "order", "finding"),
    [
        (
            plans.Crane,
            "_lift_to",
            lambda self, y: self.y.move_to(y + 1, roughly=True),
            "pick",
            "the distance of M4 (y) was",
        ),
        (axis, "LEASH", 9, "approach", "the distance of M2 (x) was 8 and is now 9"),
        (Belt, "take_in", lambda self: iter(()), "collect", "the speed of M1 (belt) was 512 and is now 0"),
        (Belt, "take_in", None, "collect", "the driver crashes with TypeError"),
    ],
)
def test_a_changed_driver_is_caught(fresh, monkeypatch, owner, name, value, order, finding):
    monkeypatch.setattr(owner, name, value)
    difference = replay(fresh).difference
    assert difference.order == order
    assert finding in difference.what


def test_an_order_that_now_takes_longer_is_caught(fresh, monkeypatch):
    pick = plans.Crane._pick
    monkeypatch.setattr(plans.Crane, "_pick", lambda *given: _then_wait(pick(*given)))
    assert "still at it" in replay(fresh).difference.what


def _then_wait(steps):
    yield from steps
    yield from [None] * 50


def test_the_command_says_yes_or_no(fresh, tmp_path, capsys):
    assert main(["replay", str(fresh)]) == 0
    assert "the same outputs in all" in capsys.readouterr().out
    (tmp_path / "hbw.toml").write_text("[driver]\nbelt_out_seconds = 1.5\n")
    assert main(["replay", str(fresh), "--config", str(tmp_path / "hbw.toml"), "--json"]) == 1
    answer = json.loads(capsys.readouterr().out)
    assert (answer["same"], answer["recordings"][0]["difference"]["order"]) == (False, "deliver")


def test_a_replay_uses_the_recorded_keys_and_shows_the_fault_again(tmp_path):
    path, driver = tmp_path / "run.gz", {"slow_speed": 300, "txt": "private.invalid:65000"}
    (problem,) = record(path, SAMPLE_MACHINE, driver, ONE_JOB, [("jammed_belt", {})])
    outcome = replay(path)
    assert outcome.difference is None
    assert [(fault.order, fault.what in problem) for fault in outcome.faults] == [("deliver", True)]
    assert b"private" not in gzip.decompress(path.read_bytes())


def test_a_recording_without_motion_cannot_pass_alone(fresh, tmp_path, capsys):
    record(tmp_path / "idle.gz", jobs=[])
    assert main(["replay", str(tmp_path / "idle.gz")]) == 2
    assert "no motor runs" in capsys.readouterr().err
    assert main(["replay", str(tmp_path / "idle.gz"), str(fresh)]) == 0


def test_a_new_start_takes_the_next_number(tmp_path):
    path = tmp_path / "run.jsonl.gz"
    path.write_text("earlier")
    for _ in range(2):
        record(path, jobs=[])
    assert {part.name for part in tmp_path.iterdir()} == {"run.2.jsonl.gz", "run.3.jsonl.gz", "run.jsonl.gz"}
    assert path.read_text() == "earlier"


def test_all_parts_together_stay_within_the_limit(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(recorder, "_ENTRIES_AT_ONCE", 50)
    path = tmp_path / "run.jsonl.gz"
    for _ in range(2):
        assert record(path, SAMPLE_MACHINE, {"record_megabytes": 0.004}, ONE_JOB) == [""]
    assert sum(part.stat().st_size for part in tmp_path.iterdir()) <= 4000
    outcome = replay(path)
    assert (outcome.difference, outcome.ending) == (
        None,
        "it stops early: it reached driver.record_megabytes",
    )
    assert "not recording" in caplog.text


@pytest.mark.skipif(not os.access("/dev/full", os.W_OK), reason="needs /dev/full")
def test_a_full_disk_stops_the_recording_and_not_the_job(tmp_path, caplog):
    observer = Recorder(tmp_path, os.open("/dev/full", os.O_WRONLY), 10**6, header(DriverConfig()))
    assert job_with(observer) == ""
    observer.close()
    assert "No space left on device. The machine goes on." in caplog.text


def test_a_disk_that_hangs_holds_up_neither_the_job_nor_the_end(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(recorder, "MAX_BACKLOG", 100)
    monkeypatch.setattr(recorder, "_CLOSE_SECONDS", 0.05)
    unread, disk = os.pipe()
    observer = Recorder(tmp_path, disk, 10**7, os.urandom(10**6).hex())
    assert job_with(observer) == ""
    assert len(observer._queue) == 101
    observer.close()
    assert "the disk does not answer" in caplog.text
    os.close(unread)
    eventually(lambda: "stopped recording" in caplog.text)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"record": "/no/such/folder/run.gz"}, "No such file or directory"),
        ({"record": "/"}, "it is a folder"),
        ({"record": "run.gz", "backend": "mqtt"}, "needs the txt back end"),
    ],
)
def test_a_recording_that_cannot_start_says_so(keys, message):
    with pytest.raises(BadInput, match=message), recording(DriverConfig(**keys)):
        pass


@pytest.mark.parametrize("tail", [b"", bytes(4096)], ids=["killed", "power cut"])
def test_a_recording_that_breaks_off_is_read_up_to_there(fresh, text, tmp_path, tail):
    packer = zlib.compressobj(wbits=31)
    part = packer.compress(text[: len(text) // 2].encode()) + packer.flush(zlib.Z_SYNC_FLUSH)
    outcome = replay(written(tmp_path, part + tail))
    assert outcome.difference is None
    assert 0.3 < outcome.cycles / len(cycles_in(fresh)) < 0.7
    assert "breaks off" in outcome.ending


def test_a_cut_at_any_byte_leaves_a_beginning(fresh, tmp_path):
    whole, data = cycles_in(fresh), fresh.read_bytes()
    for length in range(600, len(data), len(data) // 9):
        part = cycles_in(written(tmp_path, data[:length]))
        assert part == whole[: len(part)]


def test_damage_is_not_blamed_on_the_driver(text, tmp_path):
    # Stored without compression, so that only the checksum can tell.
    data = gzip.compress(text.encode(), compresslevel=0).replace(b"-512", b"-511", 1)
    with pytest.raises(BadInput, match="is damaged"):
        replay(written(tmp_path, data))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_unpacked_recording_reads_the_same(fresh, text, tmp_path, encoding):
    path = written(tmp_path, text.replace("\n", "\r\n\r\n").rstrip().encode(encoding))
    reader = Reader(path)
    assert [entry for entry in reader.whole() if isinstance(entry, Cycle)] == cycles_in(fresh)
    assert reader.ending == ""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version":3', '"version":4', "has version 4, and this hbw reads 3"),
        ("hbw-recording", "other", "is not a recording"),
        ('"drift_pulses":20', '"drift_pulses":1', "line 1: drift_pulses"),
        ('"begin":true,', "", "no connection has begun"),
        ('"counters":[0,0,0,0],', "", "the first cycle has no counters"),
        ('"counters":[0,0,0,0]', '"counters":[0,0]', r"line \d+: counters"),
        ('"action":"pick"', '"action":"fly"', r"line \d+: order"),
        ('"seconds":0.01', '"seconds":NaN', "seconds"),
        ('"cycles":', '"cycles":1000000', "cycles"),
        ('"seconds":0.01', '"seconds":' + "[" * 5000, "Invalid JSON"),
    ],
    ids=lambda text: text[:20],
)
def test_a_wrong_line_is_named(text, tmp_path, old, new, message):
    assert old in text
    with pytest.raises(BadInput, match=message):
        replay(written(tmp_path, text.replace(old, new, 1).encode()))


@pytest.mark.parametrize(
    "data", [b"", b"\xff\xfe\xfd", b"[]\n", b"\x1f\x8b", gzip.compress(b"x" * 10**7)], ids=len
)
def test_other_files_are_refused(tmp_path, data):
    with pytest.raises(BadInput, match="is not a recording"):
        replay(written(tmp_path, data))
