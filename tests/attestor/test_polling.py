"""The selector polls only while a message is due, for a bounded time, and delays no timer."""

import selectors
import socket
from types import SimpleNamespace

import pytest

from attestation.net import polling
from attestation.net.polling import POLL_SECONDS, PollingSelector


@pytest.fixture
def scene(monkeypatch):
    """Each turn of the poll takes 0.3 of its time. `waits` are the time-outs that the kernel was given."""
    scene = SimpleNamespace(now=0.0, waits=[], on_yield=lambda: None)
    select = selectors.DefaultSelector.select

    def give_way():
        scene.now += 0.3 * POLL_SECONDS
        scene.on_yield()

    monkeypatch.setattr(polling, "time", SimpleNamespace(monotonic=lambda: scene.now))
    monkeypatch.setattr(polling, "os", SimpleNamespace(sched_yield=give_way))
    ours, scene.peer = socket.socketpair()
    with ours, scene.peer, PollingSelector() as scene.selector:
        scene.selector.register(ours, selectors.EVENT_READ)
        monkeypatch.setattr(
            selectors.DefaultSelector,
            "select",
            lambda self, wait: scene.waits.append(wait) or select(self, 0),
        )
        yield scene


@pytest.mark.parametrize(
    ("is_due", "timeout", "waits"),
    [
        (False, 5, [5]),
        (True, 0, [0]),
        (True, POLL_SECONDS, [POLL_SECONDS]),
        (True, None, [0, 0, 0, 0, None]),
        (True, 5, [0, 0, 0, 0, pytest.approx(5 - 1.2 * POLL_SECONDS, abs=1e-9)]),
    ],
)
def test_a_silent_peer_is_polled_for_a_moment_and_then_waited_for(scene, is_due, timeout, waits):
    scene.selector.is_message_due = lambda: is_due
    assert (scene.selector.select(timeout), scene.waits) == ([], waits)


def test_a_message_that_is_due_is_taken_without_sleeping(scene):
    scene.selector.is_message_due = lambda: True
    scene.on_yield = lambda: scene.peer.send(b"x")
    assert (len(scene.selector.select(5)), scene.waits) == (1, [0, 0])


@pytest.mark.parametrize("takes_it", [True, False])
def test_a_direct_reader_is_called_in_the_event_loops_place(scene, takes_it):
    (descriptor,), calls = scene.selector.get_map(), []
    scene.selector.readers[descriptor] = lambda: calls.append("read") or takes_it
    scene.peer.send(b"x")
    assert (len(scene.selector.select(0)), calls) == (0 if takes_it else 1, ["read"])
