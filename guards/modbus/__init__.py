"""The guard for Modbus, over TCP and on a serial line."""
