"""The test rig: scenarios, campaigns, benchmarks and their reports."""
