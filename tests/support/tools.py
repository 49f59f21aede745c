"""Running `hbw` and system tools from a test."""

import os
import shutil
import subprocess
import time

import pytest

from warehouse.launching import HBW


def hbw(*args, stdin="", timeout=90, **options):
    command = [*HBW, *map(str, args)]
    return subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=timeout, **options)


def unavailable(reason):
    """Skips on a user's machine. CI installs everything, so there it fails."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def require_tool(name):
    path = shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin:/sbin")
    return path or unavailable(f"{name} is not installed")


def eventually(condition, timeout=30):
    """Waits until `condition()` is truthy and returns its value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout} s: {condition}"
        time.sleep(0.02)
    return value
