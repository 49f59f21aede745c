"""The hardware-in-the-loop harness. pytest imports this package in every run, so it loads nothing."""
