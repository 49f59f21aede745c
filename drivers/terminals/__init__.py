"""The link to a 24 V warehouse, which has terminals and no controller of its own."""
