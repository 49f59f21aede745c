"""Shields in Coq. `steps` says what is proved. `search` finds the proofs, and need not be trusted."""

from attestation.generators.coq_shield.development import ShieldDevelopment

__all__ = ["ShieldDevelopment"]
