"""The `hbw` command and the process supervisor."""
