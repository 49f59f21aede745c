"""A stock pymodbus server with nothing behind it: `python -m hil.bench.modbus_device PORT`."""

import asyncio
import sys

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

LEVEL = 600


async def serve(port: int) -> None:
    device = SimDevice(
        1,
        (
            [SimData(0, datatype=DataType.BITS)],
            [SimData(0, datatype=DataType.BITS)],
            [SimData(0, datatype=DataType.REGISTERS)],
            [SimData(0, values=LEVEL, datatype=DataType.REGISTERS)],
        ),
    )
    await ModbusTcpServer(device, address=("127.0.0.1", port)).serve_forever()


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1])))
