"""A job in the manner of published Revolution Pi programs, and at their positions.

It refreshes by itself, reads x negated and unsigned, resets the counters on the switches, and has no brake.
"""

import sys
import time

import revpimodio2

paths = dict(zip(("procimg", "configrsc"), (word for word in sys.argv[1:] if "/" in word), strict=False))
pi = revpimodio2.RevPiModIO(autorefresh=True, **paths)
io = pi.io


def position(axis):
    count = (io.Counter_9 if axis else io.Counter_7).value
    return (count - 2**32 * (count >= 2**31)) * (1 if axis else -1)


def run(number, until):
    io[f"O_{number}"].value = not until()
    while not until():
        time.sleep(0.005)
    io[f"O_{number}"].value = False
    time.sleep(0.3)


def move(axis, target):
    is_back = target < position(axis)
    run(3 + 2 * axis + is_back, lambda: (target - position(axis)) * (-1 if is_back else 1) <= 20)


def visit(x, first, last):
    run(8, lambda: io.I_12.value)
    move(0, x)
    move(1, first)
    run(7, lambda: io.I_11.value)
    move(1, last)


io.PWM_10.value = io.PWM_11.value = 70
run(4, lambda: io.I_1.value)
run(6, lambda: io.I_4.value)
io.Counter_7.reset()
io.Counter_9.reset()
time.sleep(0.1)
visit(1550, 200, 50)
visit(70, 1300, 1450)
run(1, lambda: not io.I_3.value)
time.sleep(1.5)
run(2, lambda: not io.I_2.value)
move(1, 1300)
visit(1550, 50, 200)
run(8, lambda: io.I_12.value)
pi.exit()
