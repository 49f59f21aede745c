"""A watching guard passes everything on, and sends nothing of its own but an operator's stop."""

from attestation.guard.core import Guard
from attestation.journal.audit import audit
from attestation.journal.recorder import Journal, Recorder
from attestation.journal.store import Store
from tests.guards.bench import CLOSE, LEVEL, OPEN, START, STOP, Bench


def watching(recorder=None, on_violation="refuse", **options):
    bench = Bench(**options)
    bench.guard = Guard(
        LEVEL, recorder or Recorder(LEVEL), bench, lambda: bench.now, on_violation, watching=True
    )
    return bench.poll()


def noted(bench):
    return [(act["event"], act["reason"]) for act in bench.guard.recorder.withheld_acts.recent]


def test_a_violation_passes_and_is_noted_and_the_model_follows_the_device():
    bench = watching(level=900)
    assert [bench.guard.propose([one]) for one in (OPEN, OPEN)] == [None, None]
    assert noted(bench) == [({"event": "SetValve", "on": True}, "the valve may open only below 800 mm")]
    assert (bench.poll().guard.propose([START]), bench.guard.record) == (None, (True, True))
    assert (bench.sent, bench.guard.latch, bench.guard.outlook().details["watching"]) == (
        [OPEN, OPEN, START],
        None,
        True,
    )


def test_a_reflex_is_noted_and_not_sent():
    bench = watching(level=790)
    bench.guard.propose([OPEN])
    bench.poll(45, rise=5)
    assert (bench.sent, bench.guard.latch) == ([OPEN], None)
    assert noted(bench) == [
        ({"event": "SetValve", "on": False}, "the reflex 'close the valve at 1,000 mm' would have sent this")
    ]


def test_what_would_latch_is_noted():
    bench = watching(level=900, on_violation="latch")
    bench.guard.propose([OPEN])
    bench.poll().poll(rise=-300).guard.lost("the link is down")
    assert [reason.removeprefix("it would have latched: ") for _, reason in noted(bench)] == [
        "the valve may open only below 800 mm",
        f"Reading 600 breaks {LEVEL.reading.checks[1].claim}",
        "the link is down",
    ]
    assert (bench.guard.propose([CLOSE]).kind, bench.poll().guard.propose([CLOSE])) == ("offline", None)
    assert (bench.sent, bench.guard.latch) == ([OPEN, CLOSE], None)


def test_an_operators_stop_is_real_and_an_end_sends_nothing(tmp_path):
    with Store(tmp_path) as store, Journal(LEVEL, store) as journal:
        bench = watching(journal)
        bench.guard.propose([OPEN])
        bench.guard.stop("a person")
        assert (bench.poll().guard.propose([OPEN]).kind, bench.guard.safe_action) == ("latched", "done")
        bench.reset()
        bench.guard.propose([START])
        bench.poll().guard.leave()
        assert (bench.sent, bench.guard.latch) == ([OPEN, CLOSE, STOP, START], None)
        assert [entry["kind"] for entry in journal.page(0, 9)] == ["reset", "latch", "start"]
        assert audit(store, LEVEL).is_complete
