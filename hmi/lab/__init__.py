"""The attack lab: plays an attack or a hardware fault on the simulator, and reports what happened."""
