"""The simulator as a process: the saved machine, and the servers in front of it."""

import asyncio
import contextlib
import logging
import socket
import threading
from collections.abc import Callable, Mapping

from attestation.net import rpc
from attestation.net.address import TcpAddress, parse_host_and_port
from attestation.net.endpoint import listening_socket
from sim.persistence import saved_machine
from sim.service import SimulatorService
from sim.shared import Pace, SharedMachine
from sim.stop_line import StopLine
from sim.txt_server import TxtServer, txt_listeners
from warehouse.site import Site

log = logging.getLogger(__name__)

_INCIDENT_POLL_SECONDS = 0.2


async def serve(site: Site, lab_token: str | None, on_ready: Callable[[Mapping[str, str]], None]) -> None:
    """Runs until SIGINT or SIGTERM. `on_ready` gets the addresses that are being listened on."""
    config = site.config.sim
    async with contextlib.AsyncExitStack() as stack:
        shared = SharedMachine(stack.enter_context(saved_machine(site.folder("sim"), config)))
        listeners = stack.enter_context(txt_listeners(parse_host_and_port(config.txt)))
        addresses = {"txt": _address(listeners[0])}
        server = TxtServer(
            shared, Pace(config), listeners, f"SIM-{lab_token}" if lab_token else "TXT simulator"
        )
        stop_line = StopLine(shared)
        if config.safety_line:
            sock = stack.enter_context(listening_socket(parse_host_and_port(config.safety_line)))
            addresses["safety_line"] = _address(sock)
            listener = await asyncio.get_running_loop().create_server(stop_line.connection, sock=sock)
            stack.callback(listener.close)
            stack.callback(stop_line.hang_up)
        await stack.enter_async_context(
            rpc.serve(
                site.listener("sim"), lambda: SimulatorService(shared, addresses, stop_line.faults_changed)
            )
        )
        await _run(server.run, shared, lambda: on_ready(addresses))


async def _run(
    clock: Callable[[threading.Event], None], shared: SharedMachine, on_ready: Callable[[], None]
) -> None:
    """`clock` has a thread of its own: a blocking socket answers an exchange faster than asyncio does."""
    stopping = threading.Event()
    thread = asyncio.create_task(asyncio.to_thread(clock, stopping))
    others = [asyncio.create_task(rpc.until_signalled()), asyncio.create_task(_log_incidents(shared))]
    try:
        # Lets the signal handlers be installed before anyone is told to go ahead.
        await asyncio.sleep(0)
        on_ready()
        await asyncio.wait([thread, *others], return_when=asyncio.FIRST_COMPLETED)
    finally:
        stopping.set()
        for task in others:
            task.cancel()
        await thread


async def _log_incidents(shared: SharedMachine) -> None:
    logged = None
    while True:
        with shared as machine:
            count = machine.plant.collisions + machine.plant.drops
            latest = list(machine.plant.incidents.latest)
        if logged is not None and count > logged:
            for incident in latest[logged - count :]:
                log.warning("%s", incident)
        logged = count
        await asyncio.sleep(_INCIDENT_POLL_SECONDS)


def _address(sock: socket.socket) -> str:
    return str(TcpAddress(*sock.getsockname()[:2]))
