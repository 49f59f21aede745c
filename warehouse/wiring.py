"""Which TXT port does what. Each value is the port's index: M1 and I1 are 0."""

from enum import IntEnum

FULL_SPEED = 512
CYCLE_SECONDS = 0.01


class Motor(IntEnum):
    """A positive speed drives toward the reference switch, retracts the fork, or runs the belt inward."""

    BELT = 0
    X = 1
    FORK = 2
    Y = 3

    @property
    def port(self) -> str:
        return f"M{self + 1}"

    @property
    def counter_port(self) -> str:
        return f"C{self + 1}"


class Sensor(IntEnum):
    """A switch reads 1 when pressed. A light barrier reads 0 when interrupted."""

    OUTER_BARRIER = 0
    INNER_BARRIER = 3
    X_HOME = 4
    FORK_RETRACTED = 5
    FORK_EXTENDED = 6
    Y_HOME = 7

    @property
    def port(self) -> str:
        return f"I{self + 1}"
