"""The Cap'n Proto schema is part of the language, since the proxy speaks it."""

from attestation.language.schema import generate

__all__ = ["generate"]
