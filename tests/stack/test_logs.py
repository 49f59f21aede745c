"""No process waits for the reader of its log, and an untrusted one cannot fill it."""

import asyncio
import logging
import os
import re
import subprocess
import sys

import pytest

from hbw import logs
from hbw.supervisor import relay
from tests.proxy.clock import SteppedLoop

CHATTER = """
import logging, os, sys, warnings
from hbw import logs
logs.start("test", "info", as_json=False)
for number in range(10_000):
    logging.info("line %d %s", number, "x" * 50)
print("printed", file=sys.stderr)
warnings.warn("warned")
try:
    os.write(2, b"native code\\n" * 400)
except OSError:
    pass
print("done", flush=True)
if sys.stdin.readline():
    sys.stderr.drain(60)
logging.info("again")
"""


def chatter(stderr):
    return subprocess.Popen(
        [sys.executable, "-c", CHATTER],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=stderr,
        text=True,
    )


def test_with_a_paused_reader_lines_are_dropped_and_counted():
    with chatter(subprocess.PIPE) as process:
        assert process.stdout.readline() == "done\n"
        log = process.communicate("\n", timeout=60)[1]
    kept = [int(number) for number in re.findall(r"line (\d+) x{50}\n", log)]
    (dropped,) = re.findall(r"warning: dropped (\d+) lines of this log", log)
    assert kept == list(range(len(kept)))
    assert len(kept) + int(dropped) == 10_000 + 2
    assert len(log) < 2 * logs.MAX_QUEUED_BYTES
    assert log.endswith("again\n")


@pytest.mark.parametrize("open_pair", [os.pipe, os.openpty])
def test_a_process_ends_though_nobody_ever_reads_and_leaves_the_shell_its_blocking_stream(open_pair):
    reader, writer = open_pair()
    with chatter(writer) as process:
        assert process.stdout.readline() == "done\n"
        process.stdin.close()
        assert process.wait(60) == 0
    assert os.get_blocking(writer)
    os.close(reader)
    os.close(writer)


def test_a_reader_that_has_gone_ends_nothing():
    with chatter(subprocess.PIPE) as process:
        process.stderr.close()
        process.stdin.close()
        assert (process.stdout.read(), process.wait(60)) == ("done\n", 0)


def test_the_log_follows_a_caller_that_takes_its_own_stream_back():
    program = """
import contextlib, io, logging
from hbw import logs
with io.StringIO() as own, contextlib.redirect_stderr(own):
    logs.start("test", "info", as_json=False)
logging.info("afterwards")
"""
    log = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=60).stderr
    assert re.fullmatch(r"\S+ test +afterwards\n", log), log


def test_the_controller_has_a_budget_of_lines(caplog):
    caplog.set_level(logging.INFO)
    loop = SteppedLoop()
    output, relaying = asyncio.StreamReader(loop=loop), relay.Relay("controller")
    task = loop.create_task(relaying.run(output))
    output.feed_data(b"\n" * 50_000)
    loop.run_for(21)
    output.feed_data(b"calm \x1b again")
    output.feed_eof()
    loop.run_for(1)
    task.result()
    loop.close()
    assert caplog.messages == [
        *["the controller says: "] * 100,
        "the controller prints too much; its next lines are left out",
        "left out 49900 lines of the controller",
        r"the controller says: calm \x1b again",
    ]
