"""What all machines share. The room in each place is the calibration's. docs/machines.md has the evidence.

The fork's stroke and the belt's length both run from 0 to 1.
"""

from warehouse.geometry import X_LIMIT, Y_LIMIT

# The vendor homes at full speed, so a reference switch must give way before the end stop comes.
SWITCH_OVERTRAVEL = 12
X_END_STOP = X_LIMIT + 10
Y_END_STOP = Y_LIMIT + 10
# Meeting an end stop is harmless up to this share of full speed, and for this many cycles of pushing.
GENTLE_SPEED = 0.5
GENTLE_PUSH_CYCLES = 50
# An easy-running motor does not turn at this PWM value or below.
STICTION_PWM = 64
# The fork and the belt run on for as far as they travel in this time.
LIGHT_COAST_SECONDS = 0.02

# From this far above the conveyor, and this far before the first column, there is nothing to hit.
FREE_AIR = 100
RACK_MARGIN = 300

FORK_OVERTRAVEL = 0.05
# Beyond this the fork reaches into the rack.
FORK_CLEAR = 0.15
# Beyond this a container on it interrupts the conveyor's inner light barrier, as a lab's log shows.
FORK_IN_BARRIER = 0.4
# Beyond this it is under the whole container. Short of it, lifting tips the container over.
FORK_UNDER = 0.95

# A container interrupts a light barrier within this distance of that end of the belt.
BARRIER_REACH = 0.12
# It stands squarely over the fork up to here. Labs stop the belt at the barrier, and lift.
BELT_SEATED = BARRIER_REACH
# It overlaps the extended fork up to here.
BELT_OVER_FORK = 0.4
