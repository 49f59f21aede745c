"""Starts the children, says when the stack is ready, and stops them in order."""

import asyncio
import contextlib
import json
import logging
import os
import signal
from collections.abc import Callable, Sequence

from attestation.client import AttestorStatus
from attestation.disk import write_whole
from attestation.errors import BadInput, Unreachable
from attestation.net.address import TcpAddress
from attestation.net.rpc import until_signalled
from hbw import logs
from hbw.supervisor.children import Child, Launch
from warehouse.client import Warehouse
from warehouse.site import Site

log = logging.getLogger(__name__)

READY_SECONDS = 90.0
POLL_SECONDS = 0.05
_ANY_HOST = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class Stack:
    def __init__(self, site: Site, launches: Sequence[Launch]) -> None:
        self._site = site
        self._children = [Child(launch, self._publish) for launch in launches]
        self._is_ready = False

    @property
    def page(self) -> TcpAddress:
        settings = self._site.config.hmi
        return TcpAddress(_ANY_HOST.get(settings.host, settings.host), settings.port)

    @property
    def url(self) -> str:
        return f"{self._site.config.hmi.scheme}://{self.page}"

    async def run(self, on_ready: Callable[[], None]) -> None:
        """Until SIGINT, SIGTERM or SIGHUP. Raises if a child ends before the stack is ready."""
        # A stack under nohup means to outlive its terminal.
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, os.kill, os.getpid(), signal.SIGTERM)
        signalled = asyncio.create_task(until_signalled())
        starting = asyncio.create_task(self._until_ready())
        running = [asyncio.create_task(child.keep_running()) for child in self._children]
        try:
            await asyncio.wait([signalled, starting], return_when=asyncio.FIRST_COMPLETED)
            if starting.done():
                # In this order: who sees the endpoints has been warned, and who is told "ready" finds them.
                self._report(starting.result())
                await asyncio.to_thread(logs.drain)
                self._is_ready = True
                self._publish()
                on_ready()
                await asyncio.wait([signalled, *running], return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._is_ready = False
            for task in (starting, *running, signalled):
                task.cancel()
                await asyncio.wait([task])
        for task in running:
            if not task.cancelled():
                task.result()

    async def _until_ready(self) -> AttestorStatus:
        runs_controller = any(child.name == "controller" for child in self._children)
        give_up = asyncio.get_running_loop().time() + READY_SECONDS
        with Warehouse(self._site) as warehouse:
            while asyncio.get_running_loop().time() < give_up:
                await asyncio.sleep(POLL_SECONDS)
                for child in self._children:
                    if child.exit_status is not None:
                        raise BadInput(f"the {child.name} could not start, for the reason above")
                with contextlib.suppress(Unreachable, OSError):
                    attestor = await warehouse.attestor.status()
                    if attestor.driver_connected and (attestor.controller_connected or not runs_controller):
                        await self._page_is_served(give_up)
                        if warehouse.sim:
                            await warehouse.sim.status()
                        return attestor
        raise Unreachable(f"the stack was not ready after {READY_SECONDS:g} s; try --log-level debug")

    async def _page_is_served(self, give_up: float) -> None:
        """The kernel accepts long before the HMI serves. Only a server hangs up in its turn, TLS or not."""
        async with asyncio.timeout_at(give_up):
            reader, writer = await asyncio.open_connection(self.page.host, self.page.port)
            with contextlib.closing(writer):
                writer.write_eof()
                await reader.read()

    def _report(self, status: AttestorStatus) -> None:
        if status.unprotected:
            log.warning(
                "UNPROTECTED: the attestor checks no reply, command or deadline, "
                "and the driver refuses nothing"
            )
        if status.latch:
            log.warning("the fail-safe is latched; see `hbw status`")
        if broker := self._site.config.factory.broker:
            log.info("the factory's broker is at %s", broker)

    def _publish(self) -> None:
        if not self._is_ready:
            return
        site = self._site
        names = ("guard",) if site.is_guarded else ("requests", "commands", "controller")
        endpoints = {
            "version": 1,
            "hmi": self.url,
            **{name: site.address(name) for name in names},
            "txt": site.config.driver.txt,
            "broker": site.config.factory.broker,
            "pids": {child.name: child.pid for child in self._children if child.pid},
        }
        try:
            write_whole(site.endpoints_file, json.dumps(endpoints, indent=2) + "\n")
        except OSError as error:
            log.warning("cannot write %s: %s", site.endpoints_file, error.strerror)
