"""Our side of each wire as it runs, joined in memory to a device with one actuator."""

import asyncio
import contextlib
import json
import sqlite3
import struct
import tempfile
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Mapping
from enum import StrEnum
from functools import cache, partial
from pathlib import Path
from random import Random
from typing import Any, cast

from attestation.guard.core import AnyAdapter, Guard
from attestation.journal.recorder import Recorder
from attestation.kernel.enforcer import Enforcer
from attestation.kernel.turns import Limits
from attestation.language import Bool, Builder, If, Int, Parameter, Protocol
from attestation.monitor import Event, Monitor
from attestation.net.address import TcpAddress
from attestation.net.timing import keep_time, milliseconds, wind_down
from attestation.proxy.core import Core
from attestation.proxy.procedures import Report
from drivers.motion.signals import Inputs
from guards.modbus.adapter import ModbusAdapter
from guards.modbus.frames import Frame
from guards.modbus.mapfile import DeviceMap, load_map
from guards.modbus.scheduler import Scheduler
from guards.txt.mediator import Mediator
from guards.txt.protocol import protocol as crane
from sim.machine import Machine
from warehouse.config.driver import DriverConfig
from warehouse.config.sim import SimConfig
from warehouse.geometry import DEFAULT_CALIBRATION
from warehouse.txt.firmware import Request
from warehouse.wiring import CYCLE_SECONDS

OPEN = Event("SetValve", (True,))
# A valve that is left open is closed by a reflex after this long. So is the belt of a program that is silent.
REFLEX_SECONDS = 0.5


class Fault(StrEnum):
    LOST = "lost"
    LATE = "late"
    REFUSED = "refused"
    NOT_DONE = "answered but not done"
    NOT_ANSWERED = "done but not answered"
    CUT = "link cut"


@cache
def valve(*, closes_only_if_open: bool) -> Monitor:
    p, on = Builder("Valve", latency_ms=100), Parameter("on", Bool())
    is_open, opened = p.variable("valve", Bool(), initial=False), p.timer("opened", limit_ms=1000)
    level = p.sensor("level", Int(0, 9), initial=0, max_age_ms=1000)
    SetValve = p.command("SetValve", on, effect=[is_open.becomes(on), opened.restart()])
    p.allow(SetValve, level < 9)
    p.reflex("close it", is_open & (opened >= round(1000 * REFLEX_SECONDS)), SetValve(False))
    p.safe_action(If(is_open, SetValve(False)) if closes_only_if_open else SetValve(False))
    return Monitor(p.build())


class Rig(ABC):
    """`faults` maps the number of a delivery to what goes wrong with it. Reads are no deliveries."""

    monitor: Monitor
    _enforcer: Enforcer

    def __init__(self, faults: Mapping[int, Fault], random: Random) -> None:
        self.faults, self.deliveries = dict(faults), 0
        self.on_change: Callable[[], None] = lambda: None
        self._random = random
        self._loop = asyncio.get_running_loop()
        self._free_at = self._down_until = 0.0
        self._is_on = False
        # Stands for the present connection. Frames of an earlier one get no answer.
        self._connection: object = None
        self._is_killed = False

    @property
    def protocol(self) -> Protocol:
        return self.monitor.protocol

    @property
    def is_on(self) -> bool:
        return self._is_on

    @property
    def is_quiet(self) -> bool:
        """Whether no late frame is on its way."""
        return self._free_at <= self._loop.time() + 0.01

    @contextlib.asynccontextmanager
    async def running(self, recorder: Recorder) -> AsyncIterator[Enforcer]:
        """One life of the process, which ends as after a signal, unless `kill` has come first."""
        self._is_killed, self._enforcer = False, self._build(recorder)
        with keep_time(self._enforcer):
            link = asyncio.create_task(self._keep_connected())
            try:
                yield self._enforcer
            finally:
                if not self._is_killed:
                    await wind_down(self._enforcer, "process", "device")
                self.kill()
                link.cancel()
                await asyncio.wait([link])

    def kill(self) -> None:
        self._is_killed, self._connection = True, None

    @abstractmethod
    def switch_on(self) -> None:
        """As a program would."""

    @abstractmethod
    def _build(self, recorder: Recorder) -> Enforcer: ...

    @abstractmethod
    async def _keep_connected(self) -> None: ...

    def _carry(
        self,
        act: Callable[[], object],
        answer: Callable[[bool], None],
        cut: Callable[[], None],
        is_delivery: bool,
    ) -> None:
        """The device takes one frame after the other. `answer` gets whether it has refused this one."""
        fault, connection = self.faults.get(self.deliveries) if is_delivery else None, self._connection
        self.deliveries += is_delivery

        def arrive() -> None:
            if fault in (None, Fault.LATE, Fault.NOT_ANSWERED):
                act()
                self.on_change()
            if connection is self._connection and fault is Fault.CUT:
                self._down_until = self._loop.time() + self._random.choice((0, 0.3, 2.5))
                cut()
            elif connection is self._connection and fault not in (Fault.LOST, Fault.NOT_ANSWERED):
                answer(fault is Fault.REFUSED)

        if connection:
            delay = self._random.choice((0.08, 0.3, 1.2, 4.0)) if fault is Fault.LATE else 0.002
            self._free_at = max(self._free_at, self._loop.time()) + delay
            self._loop.call_at(self._free_at, arrive)

    async def _redial(self, seconds: float) -> None:
        await asyncio.sleep(max(seconds, self._down_until - self._loop.time()))


class _Said:
    def __init__(self, value: object) -> None:
        self.read = lambda _: value


class _Nobody:
    is_waiting = True

    def succeed(self, turn: object) -> None:
        pass

    def fail(self, reason: str) -> None:
        pass


class DriverRig(Rig):
    """It is also the attestor's session with the driver."""

    _earlier: dict[Monitor, Core] = {}  # noqa: RUF012

    def __init__(self, faults: Mapping[int, Fault], random: Random) -> None:
        super().__init__(faults, random)
        self.monitor = valve(closes_only_if_open=random.random() < 0.5)
        self.is_ready = False
        self._calls: dict[object, Callable[[Any], None]] = {}

    def switch_on(self) -> None:
        try:
            self._core.referee.command(OPEN, _Nobody())
        except sqlite3.Error as error:
            # As the link that a command comes on does.
            self._enforcer.fail(error)

    def call(self, procedure: object, command: Event | None, on_return: Callable[[Any], None]) -> None:
        procedures, question = self._core.procedures, object()

        def answer(is_refused: bool) -> None:
            report = Report("the relay sticks" if is_refused else "", json.dumps({"valve": self._is_on}))
            self._calls.pop(question)(
                _Said(Event("Reading", (0,)) if procedure is procedures.sense else report)
            )

        self._calls[question] = on_return
        if procedure is not procedures.watch:
            act = partial(setattr, self, "_is_on", command.args[0]) if command else lambda: None
            self._carry(act, answer, self.close, command is not None)

    def close(self, reason: str = "") -> None:
        calls, self._calls, self._connection, self.is_ready = self._calls, {}, None, False
        self._core.driver_changed(cast(Any, self))
        for on_return in calls.values():
            on_return(None)
        self._closed.set()

    def _build(self, recorder: Recorder) -> Enforcer:
        def later(seconds: float, act: Callable[[], None]) -> None:
            self._loop.call_later(
                seconds, lambda: act() if self._core is core and not self._is_killed else None
            )

        self._core = core = self._earlier[self.monitor] = Core(
            self.protocol,
            recorder,
            Limits(2.0, 1),
            lambda _: None,
            allow_unprotected=False,
            call_later=later,
            clock_ms=milliseconds(),
            like=self._earlier.get(self.monitor),
        )
        return core.enforcer

    async def _keep_connected(self) -> None:
        while True:
            await self._redial(0.05)
            self._calls, self._connection, self.is_ready, self._closed = {}, object(), True, asyncio.Event()
            self._core.driver_changed(cast(Any, self))
            await self._closed.wait()


class ModbusRig(Rig):
    """It is also the guard's line to the device."""

    def __init__(self, faults: Mapping[int, Fault], random: Random) -> None:
        super().__init__(faults, random)
        self.monitor = valve(closes_only_if_open=random.random() < 0.5)

    def switch_on(self) -> None:
        cast(Guard, self._enforcer).propose([OPEN])

    def send(self, frame: Frame) -> None:
        function, _, value = struct.unpack(">BHH", frame.pdu)
        device = self._scheduler.device

        def answer(is_refused: bool) -> None:
            pdus = {1: bytes([1, 1, self._is_on]), 4: bytes([4, 2, 0, 0]), 5: frame.pdu}
            device.heard(frame._replace(pdu=bytes([0x85, 4]) if is_refused else pdus[function]))

        act = partial(setattr, self, "_is_on", bool(value)) if function == 5 else lambda: None
        self._carry(act, answer, partial(device.hang_up, "it closed the connection"), function == 5)

    def close(self) -> None:
        self._connection = None

    def _build(self, recorder: Recorder) -> Enforcer:
        nowhere, device_map = TcpAddress("127.0.0.1", 0), _valve_map(self.monitor)
        adapter = ModbusAdapter(self.protocol, Path(), device_map, nowhere, nowhere)
        guard = Guard(self.protocol, recorder, adapter, milliseconds(), monitor=self.monitor)
        self._scheduler = adapter.scheduler = Scheduler(guard, device_map, nowhere, 0.1)
        return guard

    async def _keep_connected(self) -> None:
        async def dial() -> Any:
            await self._redial(0)
            self._connection = object()
            return self

        with contextlib.closing(self._scheduler):
            await self._scheduler.device.run(dial)


@cache
def _valve_map(monitor: Monitor) -> DeviceMap:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "map.toml")
        path.write_text(
            "version = 1\nunit = 1\nsensors.level.input_register = 0\ncommands.SetValve.coil = 0\n"
        )
        return load_map(path, monitor.protocol)


@cache
def _crane() -> Monitor:
    return Monitor(crane)


class TxtRig(Rig):
    """A delivery is a request whose outputs the TXT does not have yet. It keeps them when the link is lost.

    The program runs only the belt, which no sensor shows.
    """

    _CONFIG = DriverConfig(link_timeout_seconds=0.5)

    def __init__(self, faults: Mapping[int, Fault], random: Random) -> None:
        super().__init__(faults, random)
        self.monitor, self._machine = _crane(), Machine(SimConfig())
        self._machine.plant.set_pose(1900, 0, 0)
        self._wishes: list[Request] = []
        self._obeyed = Request()

    @property
    def is_on(self) -> bool:
        return any(self._obeyed.pwm)

    def switch_on(self) -> None:
        """It then falls silent."""
        self._mediator.start_online()
        self._wishes = [Request()] * 2 + [Request((512, 0, 0, 0, 0, 0, 0, 0))] * 3

    def _build(self, recorder: Recorder) -> Enforcer:
        self._mediator = mediator = Mediator(DEFAULT_CALIBRATION, self._CONFIG)
        mediator.guard = Guard(
            crane, recorder, cast(AnyAdapter, mediator), milliseconds(), monitor=self.monitor
        )
        return mediator.guard

    async def _keep_connected(self) -> None:
        while True:
            self._connection = object()
            with contextlib.suppress(TimeoutError, ConnectionError):
                while True:
                    await self._exchange()
            self._connection = None
            self._mediator.lose_machine("lost the link to the TXT")
            await self._redial(0.2)

    async def _exchange(self) -> None:
        outputs, carried, began = self._mediator.outputs, self._enforcer.last_number, self._loop.time()
        request = outputs.request
        answered: asyncio.Future[bool] = self._loop.create_future()

        def answer(is_broken: bool) -> None:
            if not answered.done():
                answered.set_result(is_broken)

        is_delivery = request.pwm != self._obeyed.pwm
        self._carry(partial(setattr, self, "_obeyed", request), answer, partial(answer, True), is_delivery)
        async with asyncio.timeout(self._CONFIG.link_timeout_seconds):
            is_broken = await answered
        reply = self._machine.exchange(self._obeyed)
        self.on_change()
        if is_broken or reply is None:
            raise ConnectionError
        await asyncio.sleep(began + CYCLE_SECONDS - self._loop.time())
        seconds = self._loop.time() - began
        self._mediator.cycle(
            Inputs(reply.inputs, reply.counters, reply.motor_ids, seconds), carried, reply.counter_ids
        )
        if self._wishes:
            self._mediator.exchange(self._wishes.pop(0))


RIGS: dict[str, type[Rig]] = {"driver": DriverRig, "modbus": ModbusRig, "txt": TxtRig}
