"""Addresses, mutual TLS and a thin layer over pycapnp's RPC, shared by every process."""
