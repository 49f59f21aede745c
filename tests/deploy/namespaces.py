"""Hosts of our own: network namespaces joined by virtual cables."""

import contextlib
import os
import subprocess
import uuid

from tests.support.tools import require_tool, unavailable


class Host:
    def __init__(self, name):
        self.name = name
        self._ip = require_tool("ip")
        # Goes in front of a command that shall run on this host.
        self.prefix = [self._ip, "netns", "exec", name]

    def ip(self, *words):
        subprocess.run([self._ip, "-n", self.name, *words], check=True)

    def run(self, *command, **options):
        return subprocess.run(
            [*self.prefix, *map(str, command)], capture_output=True, text=True, timeout=90, **options
        )


@contextlib.contextmanager
def host():
    ip, name = require_tool("ip"), f"hbw-{uuid.uuid4().hex[:8]}"
    if os.geteuid() != 0 or subprocess.run([ip, "netns", "add", name], check=False).returncode:
        unavailable("making network namespaces needs root")
    try:
        made = Host(name)
        made.ip("link", "set", "lo", "up")
        yield made
    finally:
        subprocess.run([ip, "netns", "delete", name], check=True)


def cable(name, near, near_address, far, far_address):
    near.ip("link", "add", name, "type", "veth", "peer", "name", name, "netns", far.name)
    for end, address in ((near, near_address), (far, far_address)):
        end.ip("address", "add", f"{address}/24", "dev", name)
        end.ip("link", "set", name, "up")
