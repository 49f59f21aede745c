"""The lingering selector, on a clock that only its yields advance."""

import os
import selectors
import socket
from types import SimpleNamespace

import pytest

from attestation.proxy import polling


@pytest.fixture
def scene(monkeypatch):
    scene = SimpleNamespace(yields=0, on_yield=lambda: None)

    def give_way():
        scene.yields += 1
        scene.on_yield()

    monkeypatch.setattr(polling, "time", SimpleNamespace(monotonic=lambda: scene.yields * 0.0003))
    monkeypatch.setattr(os, "sched_yield", give_way)
    near, scene.far = socket.socketpair()
    with near, scene.far, polling.LingeringSelector() as scene.selector:
        scene.selector.register(near, selectors.EVENT_READ)
        yield scene


@pytest.mark.parametrize(("timeout", "yields"), [(0, 0), (polling.AWAKE_SECONDS, 0), (0.001, 2)])
def test_it_lingers_for_a_moment_unless_a_timer_is_due_first(scene, timeout, yields):
    assert (scene.selector.select(timeout), scene.yields) == ([], yields)


def test_a_message_ends_the_lingering(scene):
    scene.on_yield = lambda: scene.far.send(b"x")
    assert (len(scene.selector.select()), scene.yields) == (1, 1)


def test_the_loop_does_without_the_scheduling_policy(monkeypatch):
    asked = []

    def refuse(*arguments):
        asked.append(arguments)
        raise PermissionError

    monkeypatch.setattr(os, "sched_setscheduler", refuse, raising=False)
    monkeypatch.setattr(os, "SCHED_BATCH", "batch", raising=False)
    monkeypatch.setattr(os, "sched_param", str, raising=False)
    loop = polling.new_event_loop()
    assert isinstance(loop._selector, polling.LingeringSelector)
    loop.close()
    assert asked == [(0, "batch", "0")]
