"""The alarm list, the rate limit, CSV cells and the keeper of tasks, on their own."""

import asyncio

import pytest

from hmi import alarms as alarm_list
from hmi import files, journal, tasks
from hmi.alarms import Alarms, Condition, Ledger
from hmi.conditions import conditions
from hmi.guards import MAX_CLIENTS, Buckets, Rejected

STALL = Condition("driver", "stall", "high", "x has stalled")
ABSENT = Condition("attestor", "no_controller", "medium", "no controller", delay=5)


@pytest.fixture
def alarms():
    return Alarms(Ledger(), lambda: None)


def standing(alarms):
    return [(alarm.code, alarm.active, alarm.acknowledged_by) for alarm in alarms.open]


def test_an_alarm_stays_until_it_is_both_over_and_acknowledged(alarms):
    alarms.observe([STALL], (), 0)
    alarms.acknowledge([alarms.open[0].id], "bench", 1)
    alarms.observe([STALL], (), 2)
    assert standing(alarms) == [("stall", True, "bench")]
    alarms.observe([], (), 3)
    assert (alarms.open, len(alarms.ledger.closed)) == ([], 1)

    alarms.observe([STALL], (), 4)
    alarms.observe([], (), 5)
    assert standing(alarms) == [("stall", False, None)]


def test_acknowledging_one_occurrence_does_not_cover_the_next(alarms):
    alarms.observe([STALL], (), 0)
    seen = alarms.open[0].id
    alarms.observe([], (), 1)
    alarms.observe([STALL], (), 2)
    alarms.acknowledge([seen], "bench", 3)
    assert (standing(alarms), alarms.open[0].count) == ([("stall", True, None)], 2)


def test_a_brief_absence_is_no_alarm(alarms):
    for now, holding in [(0, [ABSENT]), (4, []), (5, [ABSENT]), (9.9, [ABSENT])]:
        alarms.observe(holding, (), now)
        assert not alarms.open
    alarms.observe([ABSENT], (), 10)
    assert standing(alarms) == [("no_controller", True, None)]


def test_a_part_that_is_still_starting_gets_time_for_its_proof(alarms):
    absent = {"attestor": "no socket yet", "driver": "gone"}
    for now, expected in [(0, 0), (30, 1), (60, 2)]:
        alarms.observe(conditions(None, None, absent, starting=["attestor"]), absent, now)
        assert len(alarms.open) == expected


def test_alarms_outlast_a_silent_source_and_a_restart(alarms, tmp_path):
    alarms.observe([STALL], (), 0)
    files.save(tmp_path / "alarms.json", alarms.ledger)
    restarted = Alarms(files.load(tmp_path / "alarms.json", Ledger), lambda: None)
    restarted.observe([], ("driver",), 1)
    restarted.observe([STALL], (), 2)
    assert restarted.open == alarms.open


def test_a_flood_of_notices_is_bounded_and_pushes_out_no_active_alarm(alarms):
    alarms.observe([STALL], (), 0)
    for number in range(250):
        alarms.event(Condition("hmi", "notice", "medium", f"{number}\n" + "\x00" * 5000), 1)
    ledger = alarms.ledger
    assert (len(ledger.open), len(ledger.closed)) == (alarm_list.MAX_OPEN, alarm_list.MAX_CLOSED)
    assert [alarm.message[:5] for alarm in ledger.open[:2]] == ["x has", "249\\n"]
    assert len(ledger.model_dump_json(indent=1)) < files.MAX_FILE_BYTES


def test_a_bucket_refills_and_is_one_clients_alone():
    now = 0.0
    buckets = Buckets(per_second=2, burst=3, clock=lambda: now)
    buckets.take("a", 3, "requests")
    with pytest.raises(Rejected):
        buckets.take("a", 1, "requests")
    buckets.take("b", 1, "requests")
    now = 0.5
    buckets.take("a", 1, "requests")
    for client in range(MAX_CLIENTS):
        buckets.take(str(client), 1, "requests")
    buckets.take("a", 3, "requests")


@pytest.mark.parametrize(
    ("cell", "safe"),
    [
        ("=1+1", "'=1+1"),
        (" +1", "' +1"),
        ("-2", "'-2"),
        ("\uff1d1", "'\uff1d1"),
        ('a;"@b', "a;'\"@b"),
        ("Store red, key a-b=c", "Store red, key a-b=c"),
    ],
)
def test_no_cell_becomes_a_formula(cell, safe):
    assert journal.as_text(cell) == safe


def test_a_task_that_fails_is_reported_and_started_again(monkeypatch):
    monkeypatch.setattr(tasks, "FIRST_PAUSE_SECONDS", 0)
    notices = []

    async def flaky():
        raise asyncio.CancelledError if len(notices) == 2 else KeyError("boom")

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(tasks.keep_running("the gateway", flaky, notices.append))
    assert notices == ["the gateway stopped and is started again: KeyError('boom')"] * 2
