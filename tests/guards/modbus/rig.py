"""A stock pymodbus server, and a guard in front of it. Each has an event loop in a thread of its own."""

import asyncio
import contextlib
import dataclasses
import socket
import struct
import subprocess
import threading
from pathlib import Path

from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from attestation.guard.server import guarding
from attestation.journal.recorder import Recorder
from attestation.loader import load_protocol
from attestation.net.address import TcpAddress
from guards.modbus.adapter import ModbusAdapter
from guards.modbus.mapfile import DeviceMap, load_map
from guards.modbus.serial_line import SerialPort
from tests.support.tools import eventually, require_tool

HERE = Path(__file__).parent
MIXER = load_protocol(HERE / "mixer.py")
MAP = load_map(HERE / "mixer.toml", MIXER)
UNIT, OTHER_UNIT = 7, 8
AT = {"device_id": UNIT}
COILS, HOLDING, INPUTS = 1, 3, 4
ANY_PORT = TcpAddress("127.0.0.1", 0)


def map_of(folder, text, protocol):
    (folder / "map.toml").write_text(text)
    return load_map(folder / "map.toml", protocol) if text else DeviceMap()


def hurried(**times):
    return dataclasses.replace(MIXER, clock=dataclasses.replace(MIXER.clock, **times))


@contextlib.contextmanager
def event_loop():
    """Yields a function that runs a coroutine there."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield lambda coroutine: asyncio.run_coroutine_threadsafe(coroutine, loop).result(30)
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@contextlib.contextmanager
def cable(folder, name):
    """Two pseudo-terminals, joined."""
    ends = [folder / f"{name}-{side}" for side in "ab"]
    with subprocess.Popen([require_tool("socat"), *(f"pty,raw,echo=0,link={end}" for end in ends)]) as socat:
        try:
            eventually(lambda: all(end.exists() for end in ends))
            yield [str(end) for end in ends]
        finally:
            socat.terminate()


class Plc:
    """It keeps its tables while it is off. `requests` has the function and address of all that it got."""

    def __init__(self, run, serial_port=None):
        self.requests, self.port = [], 0
        # What it does to a request or an answer, to play a faulty device.
        self.action, self.distort = None, lambda data: data
        self._run, self._serial_port = run, serial_port
        self._server = run(self._build())
        self.set(INPUTS, 0, [200])

    @property
    def writes(self):
        return [request for request in self.requests if request[0] > 4]

    def get(self, function, address, count=1, unit=UNIT):
        return list(map(int, self._run(self._server.async_getValues(unit, function, address, count))))

    def set(self, function, address, values):
        self._run(self._server.async_setValues(UNIT, function, address, values))

    def start(self):
        async def start():
            context, self._server = self._server.context, await self._build()
            self._server.context = context
            await self._server.serve_forever(background=True)

        self._run(start())
        if not self._serial_port:
            self.port = self._server.transport.sockets[0].getsockname()[1]

    def stop(self):
        self._run(self._server.shutdown())

    async def _build(self):
        async def act(function, _start, address, _count, _registers, values):
            return self.action and self.action(function, address, values)

        def note(is_sending, pdu):
            if not is_sending:
                self.requests.append((pdu.function_code, getattr(pdu, "write_address", pdu.address)))
            return pdu

        kinds = DataType.BITS, DataType.BITS, DataType.REGISTERS, DataType.REGISTERS
        device = [
            SimDevice(unit, tuple([SimData(0, count=16, datatype=kind)] for kind in kinds), action=act)
            for unit in (UNIT, OTHER_UNIT)
        ]
        hooks = {"trace_pdu": note, "trace_packet": lambda sends, data: self.distort(data) if sends else data}
        if self._serial_port:
            return ModbusSerialServer(device, port=self._serial_port, broadcast_enable=True, **hooks)
        return ModbusTcpServer(device, address=("127.0.0.1", self.port), broadcast_enable=True, **hooks)


class Rig:
    """`serial` names the sides of the guard that are on a serial line: "program", "device" or both."""

    def __init__(self, folder, serial=(), on_violation="refuse", protocol=MIXER, text=None, watching=False):
        self._settings = folder, serial, on_violation, protocol
        self._map, self._watching = MAP if text is None else map_of(folder, text, protocol), watching

    def __enter__(self):
        folder, serial, on_violation, protocol = self._settings
        with contextlib.ExitStack() as stack:
            ends = {side: stack.enter_context(cable(folder, side)) for side in serial}
            self.plc = Plc(stack.enter_context(event_loop()), ends["device"][1] if "device" in ends else None)
            self.plc.start()
            stack.callback(self.plc.stop)
            ports = {side: SerialPort(pair[0], 115200) for side, pair in ends.items()}
            device = ports.get("device", TcpAddress("127.0.0.1", self.plc.port))
            self.adapter = ModbusAdapter(protocol, HERE, self._map, ports.get("program", ANY_PORT), device)
            self._run = stack.enter_context(event_loop())
            running = guarding(
                protocol, Recorder(protocol), self.adapter, None, on_violation, watching=self._watching
            )
            self.guard = self._run(running.__aenter__())
            stack.callback(lambda: self._run(running.__aexit__(None, None, None)))
            eventually(lambda: self.guard.is_online)
            self.program_port = ends["program"][1] if "program" in ends else None
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def client(self):
        if self.program_port:
            client = ModbusSerialClient(self.program_port, baudrate=115200, timeout=20, retries=0)
        else:
            client = ModbusTcpClient("127.0.0.1", port=self.adapter.listen.port, timeout=20, retries=0)
        return self._stack.enter_context(client)

    def socket(self):
        sock = self._stack.enter_context(
            socket.create_connection(("127.0.0.1", self.adapter.listen.port), 20)
        )
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return sock

    def sense(self, heat, lid_open=False):
        self.plc.set(INPUTS, 0, [10 * heat & 0xFFFF, 0b10111 | lid_open << 3])
        eventually(lambda: (self.guard.values["heat"], self.guard.values["lid_open"]) == (heat, lid_open))

    def reset(self):
        async def reset():
            done = asyncio.get_running_loop().create_future()
            self.guard.reset(lambda: True, done.set_result)
            return await done

        return self._run(reset())

    def latch(self):
        return eventually(lambda: self.guard.latch).reason


def framed(pdu, unit=UNIT, transaction=1):
    """Without pymodbus, as the standard has it. `pdu` is in hex."""
    data = bytes.fromhex(pdu)
    return struct.pack(">HHHB", transaction, 0, len(data) + 1, unit) + data


def answer_on(sock):
    """The next frame, or b"" if the guard has hung up."""
    with contextlib.suppress(ConnectionResetError):
        header = b""
        while len(header) < 6 or len(header) < 6 + int.from_bytes(header[4:6]):
            header += (byte := sock.recv(1))
            if not byte:
                return b""
        return header
    return b""
