"""The link to the driver by itself, with answers in an order that a real driver seldom gives."""

import asyncio
from unittest.mock import Mock

import pytest

from attestation.errors import BadInput
from attestation.monitor import Event
from attestation.proxy import links
from attestation.proxy.core import Core
from attestation.proxy.driver import DriverLink
from attestation.proxy.procedures import Report
from tests.proxy.shields import built, lift, thermometer


@pytest.fixture
def link():
    link = DriverLink(Mock(sense=None, driver_commands={"Ring": "ring"}), Mock(), lambda: 0, Mock())
    link.enforcer = Mock(latch=None, owes_safe_action=False, last_number=2, protocol=Mock(clock=None))
    link.replies = []
    link._ask = lambda procedure, on_reply, *_: link.replies.append(on_reply)
    link._listener.rested.return_value = ""
    return link


def test_without_a_clock_no_command_counts_as_answered_while_an_earlier_one_is_open(link):
    link.send([Event("Ring")], 1)
    link.send([Event("Ring")], 2)
    link.replies[1](Report(""))
    assert not link.enforcer.answered.called
    link.replies[0](Report(""))
    assert sorted(call.args for call in link.enforcer.answered.call_args_list) == [(1,), (2,)]


def test_a_record_that_a_command_has_overtaken_is_asked_for_again(link):
    link.look()
    link._open.append(3)
    link.replies[0](Report(""))
    assert link._is_look_due and not link._listener.looked.called


def test_a_command_that_is_handed_to_the_core_goes_through_the_enforcer():
    core = Mock()
    Core.command_driver(core, Event("Ring"))
    assert core.enforcer.forward.call_args.args[0] == (Event("Ring"),)


def test_an_error_while_a_link_is_dropped_is_reported_and_still_ends_the_session():
    link = Mock(closed=asyncio.Event())
    link._door.on_abuse.side_effect = error = OSError("disk full")
    links.Link._drop(link, "a flood")
    link.session.close.assert_called_once_with("a flood")
    link._door.on_error.assert_called_once_with(error)


def test_a_reply_or_a_reading_that_cannot_be_decoded_is_bad_input():
    class Broken:
        def __getattr__(self, name):
            raise UnicodeDecodeError("utf-8", b"\xff", 0, 1, "invalid start byte")

    call = next(method for method in built(lift)[1].methods.values() if method.event == "Call")
    for method in (call, built(thermometer)[1].sense):
        with pytest.raises(BadInput):
            method.read_reply(Broken())
