"""Does a job with bay A1 of the 24 V warehouse, on Modbus. It needs pymodbus alone.

python job.py [HOST:PORT]
"""

import sys
import time

from pymodbus.client import ModbusTcpClient

BELT_OUT, BELT_IN, TO_RACK, TO_BELT, DOWN, UP, FORK_OUT, FORK_IN = range(8)
X_HOME, INNER, OUTER, Y_HOME, EXTENDED, RETRACTED = range(6)
BAY, CONVEYOR, LIFT, WINDOW = (2870, 400), (18, 2800), 370, 15

host, _, port = next((word for word in sys.argv if ":" in word), "127.0.0.1:5020").partition(":")
plant = ModbusTcpClient(host, port=int(port))
zeros = [0, 0]


def reads(sensor):
    return plant.read_discrete_inputs(0, count=6).bits[sensor]


def position(axis):
    words = plant.read_input_registers(2 * axis, count=2).registers
    return plant.convert_from_registers(words, plant.DATATYPE.INT32) - zeros[axis]


def scan(*outputs):
    plant.write_coils(0, [number in outputs for number in range(8)])
    time.sleep(0.005)


def run(output, until, seconds=25):
    deadline = time.time() + seconds
    while not until():
        if time.time() > deadline:
            raise TimeoutError("a move did not end")
        scan(output)
    # Both outputs of an axis brake it.
    for _ in range(30):
        scan(*((output, output ^ 1) if TO_RACK <= output <= UP else ()))


def move(axis, target):
    is_back = target < position(axis)
    run(TO_RACK + 2 * axis + is_back, lambda: (target - position(axis)) * (-1 if is_back else 1) <= WINDOW)


def visit(x, first, last):
    run(FORK_IN, lambda: reads(RETRACTED))
    move(0, x)
    move(1, first)
    run(FORK_OUT, lambda: reads(EXTENDED))
    move(1, last)


try:
    plant.write_registers(0, [800, 700, 600, 1000])
    run(FORK_IN, lambda: reads(RETRACTED))
    for axis, (output, switch) in enumerate(((TO_BELT, X_HOME), (UP, Y_HOME))):
        run(output, lambda switch=switch: reads(switch))
        zeros[axis] = position(axis)
    visit(*BAY, BAY[1] - LIFT)
    visit(CONVEYOR[0], CONVEYOR[1] - LIFT, CONVEYOR[1])
    run(BELT_OUT, lambda: not reads(OUTER), seconds=5)
    for _ in range(300):
        scan()
    run(BELT_IN, lambda: not reads(INNER), seconds=5)
    move(1, CONVEYOR[1] - LIFT)
    visit(BAY[0], BAY[1] - LIFT, BAY[1])
    run(FORK_IN, lambda: reads(RETRACTED))
finally:
    scan()
