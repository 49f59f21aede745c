"""Like correct.py, but it travels without pulling the fork in."""

import time

import ftrobopy

BAY, CONVEYOR, LIFT = (780, 80), (20, 720), 40
txt = ftrobopy.ftrobopy("txt.example", 65000)
belt, x, fork, y = (txt.motor(number) for number in (1, 2, 3, 4))
outer, inner, x_home, fork_in, fork_out, y_home = (txt.input(number) for number in (1, 4, 5, 6, 7, 8))


def run(motor, speed, until, seconds=20):
    motor.setSpeed(speed)
    deadline = time.time() + seconds
    while not until():
        if time.time() > deadline:
            raise TimeoutError("a move did not end")
        txt.updateWait()
    motor.stop()


def move(motor, pulses):
    motor.setDistance(abs(pulses))
    run(motor, -512 if pulses > 0 else 512, motor.finished)


def go(to_x, to_y):
    run(x, 512, x_home.state)
    run(y, 512, y_home.state)
    move(x, to_x)
    move(y, to_y)
    run(fork, -512, fork_out.state)


try:
    go(*BAY)
    move(y, -LIFT)
    go(*CONVEYOR)
    move(y, LIFT)
    run(belt, -512, lambda: not outer.state(), seconds=5)
    time.sleep(2)
    run(belt, 512, lambda: not inner.state(), seconds=5)
    move(y, -2 * LIFT)
    go(BAY[0], BAY[1] - LIFT)
    move(y, LIFT)
    run(fork, 512, fork_in.state)
finally:
    txt.stopOnline()
