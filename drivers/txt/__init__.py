"""The I/O under the motion: the link to the TXT through ftrobopy, and the hardware stop line."""
