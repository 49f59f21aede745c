"""The hardware-in-the-loop harness. pytest imports this package in every run, so it loads nothing.

plugin, stash, collector          pytest's options and fixtures, what they note, and the run's verdict
target, lock, session             which machine, one run at a time on it, and its stack
visit, service, stock             one test's time on the rig, and leaving the machine as it was found
api, scenarios                    what the `rig` fixture offers, and the tests that `hbw hil` ships
line, jobs, operators             calls on the stack, one request, and who does its hand-over
tap, stops                        the TXT's signals as they are recorded, and a stop's timing
results, junit, page, plots       the reports
progress                          what `hbw hil` prints while it runs
"""
