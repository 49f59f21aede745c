"""How one of the stack's processes starts another."""

import sys

# -P keeps the working folder off the import path: a folder named `sim` there must not replace ours.
HBW = (sys.executable, "-P", "-m", "hbw")
# The read end of a pipe that only the parent holds open.
LIFELINE_VARIABLE = "HBW_LIFELINE_FD"
# A program that holds this token knows that the simulator is the one its `hbw up` started.
LAB_TOKEN_VARIABLE = "HBW_LAB_TOKEN"
