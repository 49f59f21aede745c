import contextlib
import subprocess
from pathlib import Path

from warehouse.launching import HBW

JOB = Path(__file__).parents[2] / "examples" / "plc" / "job.py"
REVPI_PROGRAM = Path(__file__).with_name("revpi_program.py")
# The machine of that program: its counts over 1.93.
ITS_MACHINE = """version = 1
model = "24v"
[bays]
columns = [803, 1399, 2021]
rows = [113, 475, 890]
[conveyor]
x = 36
y = 761
"""


@contextlib.contextmanager
def simulator(folder, *flags, model="24v"):
    """`hbw sim`. Yields the two words of its first line."""
    command = [*HBW, "sim", "--model", str(model), "--state-dir", str(folder), *map(str, flags)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as sim:
        try:
            yield sim.stdout.readline().split()
        finally:
            sim.terminate()
