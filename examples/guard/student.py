"""Fetches the container of bay A1, with a typical mistake: the fork is still in the rack when x sets off.

python student.py HOST:PORT
"""

import sys
import time

import ftrobopy

host, _, port = sys.argv[1].rpartition(":")
txt = ftrobopy.ftrobopy(host, int(port))
x, fork, y = txt.motor(2), txt.motor(3), txt.motor(4)
x_home, fork_in, fork_out, y_home = (txt.input(number) for number in (5, 6, 7, 8))


def wait_for(condition, seconds=20):
    deadline = time.time() + seconds
    while not condition() and time.time() < deadline:
        time.sleep(0.002)


def run_to(switch, motor, speed):
    if not switch.state():
        motor.setSpeed(speed)
        wait_for(switch.state)
        motor.stop()


def move(motor, pulses, seconds=20):
    """A positive number of pulses leads away from the reference switch."""
    motor.setDistance(abs(pulses))
    motor.setSpeed(-512 if pulses > 0 else 512)
    wait_for(motor.finished, seconds)
    motor.setSpeed(0)


print("Going home")
run_to(fork_in, fork, 512)
run_to(x_home, x, 512)
run_to(y_home, y, 512)

print("Lifting the container in A1")
move(x, 780)
move(y, 80)
run_to(fork_out, fork, -512)
move(y, -40)
# The mistake is here. The fork must be run in, as at the start, before the crane travels.

print("Going toward the conveyor")
move(x, -300, seconds=3)
print("Arrived" if x.finished() else "x has not arrived")
txt.stopOnline()
