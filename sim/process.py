"""The simulator as a process: the saved machine, and the servers in front of it."""

import asyncio
import contextlib
import logging
import socket
import threading
from collections.abc import Callable, Coroutine, Mapping
from pathlib import Path
from typing import Any

from attestation.errors import BadInput
from attestation.net import rpc
from attestation.net.address import TcpAddress, parse_host_and_port
from attestation.net.endpoint import listening_socket
from sim.factory.gripper import Gripper
from sim.factory.warehouse_station import WarehouseStation
from sim.persistence import saved_machine
from sim.revpi import RevPiServer, process_image
from sim.service import SimulatorService
from sim.shared import Pace, SharedMachine
from sim.stop_line import StopLine
from sim.txt_server import TxtServer, txt_listeners
from warehouse.site import Site

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.2
_STATION_SECONDS = 3.0

# Gives the plant its cycles until the event is set.
Clock = Callable[[threading.Event], None]


async def serve(site: Site, lab_token: str | None, on_ready: Callable[[Mapping[str, str]], None]) -> None:
    """Runs until SIGINT or SIGTERM. `on_ready` gets the addresses that are being listened on."""
    async with contextlib.AsyncExitStack() as stack:
        process = _Process(site, stack)
        await process.start_broker()
        if address := site.config.sim.modbus:
            clock = await process.start_terminals(parse_host_and_port(address))
        elif folder := site.config.sim.revpi:
            clock = process.start_revpi(folder)
        elif site.config.sim.station == "warehouse":
            clock = process.start_vendor_program()
        else:
            clock = process.start_txt(f"SIM-{lab_token}" if lab_token else "TXT simulator")
        await process.start_stop_line()
        if site.config.sim.station == "gripper":
            await process.start_gripper()
        await stack.enter_async_context(rpc.serve(site.listener("sim"), process.service))
        await process.run(clock, on_ready)


class _Process:
    def __init__(self, site: Site, stack: contextlib.AsyncExitStack) -> None:
        self._config = site.config
        self._stack = stack
        self._shared = SharedMachine(stack.enter_context(saved_machine(site.folder("sim"), site.config.sim)))
        self._stop_line = StopLine(self._shared)
        self._addresses: dict[str, str] = {}

    def service(self) -> SimulatorService:
        return SimulatorService(self._shared, self._addresses, self._stop_line.faults_changed)

    async def start_broker(self) -> None:
        if address := self._config.sim.broker:
            # Imported late: amqtt takes longer to load than all the rest.
            from sim.factory.broker import embedded_broker

            sock = await self._stack.enter_async_context(embedded_broker(parse_host_and_port(address)))
            self._config = self._config.updated(factory={"broker": self._offer("broker", sock)})
            log.info("the MQTT broker listens on %s", self._addresses["broker"])

    def start_txt(self, name: str) -> Clock:
        listeners = self._stack.enter_context(txt_listeners(parse_host_and_port(self._config.sim.txt)))
        self._offer("txt", listeners[0])
        return TxtServer(self._shared, Pace(self._config.sim), listeners, name).run

    async def start_terminals(self, address: TcpAddress) -> Clock:
        # Imported late, so that no other simulator loads pymodbus.
        from sim.modbus_server import ModbusServer

        server = ModbusServer(self._shared, self._config.sim)
        self._addresses["modbus"] = str(await self._stack.enter_async_context(server.face.serving(address)))
        return server.run

    def start_revpi(self, folder: Path) -> Clock:
        if (speed := self._config.sim.speed) == "max" or self._config.sim.watchdog_seconds:
            raise BadInput(
                "a process image in a file has no lock step and no watchdog; give --speed as a number"
            )
        self._addresses["revpi"] = str(folder)
        return RevPiServer(self._shared, self._stack.enter_context(process_image(folder)), speed).run

    def start_vendor_program(self) -> Clock:
        station = WarehouseStation(self._shared, self._config)
        self._stack.enter_context(station.connected())
        return station.run

    async def start_stop_line(self) -> None:
        if address := self._config.sim.safety_line:
            sock = self._stack.enter_context(listening_socket(parse_host_and_port(address)))
            self._offer("safety_line", sock)
            listener = await asyncio.get_running_loop().create_server(self._stop_line.connection, sock=sock)
            self._stack.callback(listener.close)
            self._stack.callback(self._stop_line.hang_up)

    async def start_gripper(self) -> None:
        gripper = Gripper(self._shared, self._config)
        self._stack.enter_context(gripper.connected())
        self._spawn(gripper.run())
        # An order that is sent as soon as we are ready must find the gripper listening.
        await gripper.until_connected(_STATION_SECONDS)

    async def run(self, clock: Clock, on_ready: Callable[[Mapping[str, str]], None]) -> None:
        """`clock` has a thread of its own: a blocking socket answers an exchange faster than asyncio does."""
        stopping = threading.Event()
        thread = asyncio.create_task(asyncio.to_thread(clock, stopping))
        signalled = self._spawn(rpc.until_signalled())
        self._spawn(self._log_incidents())
        try:
            # Lets the signal handlers be installed before anyone is told to go ahead.
            await asyncio.sleep(0)
            on_ready(self._addresses)
            await asyncio.wait([thread, signalled], return_when=asyncio.FIRST_COMPLETED)
        finally:
            stopping.set()
            await thread

    async def _log_incidents(self) -> None:
        logged = None
        while True:
            with self._shared as machine:
                count = machine.plant.collisions + machine.plant.drops
                latest = list(machine.plant.incidents.latest)
            if logged is not None and count > logged:
                for incident in latest[logged - count :]:
                    log.warning("%s", incident)
            logged = count
            await asyncio.sleep(_POLL_SECONDS)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._stack.callback(task.cancel)
        return task

    def _offer(self, name: str, sock: socket.socket) -> str:
        self._addresses[name] = str(TcpAddress(*sock.getsockname()[:2]))
        return self._addresses[name]
