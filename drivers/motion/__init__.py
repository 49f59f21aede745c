"""The crane's motion as `step(inputs) -> outputs`, once per TXT cycle. No socket, no clock, no thread."""
