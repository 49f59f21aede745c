"""A hostile controller for our own attestor, and the arena that judges what gets through."""
