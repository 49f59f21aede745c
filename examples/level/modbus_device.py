"""The simulated tank as a Modbus device, on a stock pymodbus server. It obeys any write, and prints it."""

import argparse
import asyncio
import contextlib
import time

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from tank import Tank

READ_INPUT_REGISTERS = 4


def device(tank):
    switches = [("valve", tank.set_valve), ("pump", tank.set_pump)]
    last = time.monotonic()

    async def on_access(function, _start, address, _count, registers, written):
        nonlocal last
        before, last = last, time.monotonic()
        tank.step((last - before) * 1000)
        if function == READ_INPUT_REGISTERS:
            registers[0] = tank.reading()
        elif written and function in (5, 15):
            for (name, switch), on in zip(switches[address:], written, strict=False):
                switch(on)
                print(f"{name} {'on' if on else 'off'} at {tank.level:.0f} mm", flush=True)

    kinds = DataType.BITS, DataType.BITS, DataType.REGISTERS, DataType.REGISTERS
    return SimDevice(1, tuple([SimData(0, datatype=kind)] for kind in kinds), action=on_access)


async def serve(port, tank):
    await ModbusTcpServer(device(tank), address=("127.0.0.1", port)).serve_forever()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=5021, help="on loopback; default: 5021")
    parser.add_argument("--level", type=int, default=600, metavar="MM", help="at the start; default: 600")
    args = parser.parse_args()
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(serve(args.port, Tank(args.level)))
