"""Runs a user's own program against the simulator, and lets the plant judge it.

task    the scenarios and the limits
inside  runs in the program's sandbox, and gives it the plant's clock and its own TXT
runner  starts that, and serves it
judge   the machine that watches what happens to it
report  the results as HTML, JUnit and CSV
"""
