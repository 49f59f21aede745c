"""A physical model of the warehouse, behind the same wires as the real one."""
