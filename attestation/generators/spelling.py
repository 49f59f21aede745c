"""`spell` under the name that programs already import."""

from attestation.language.spelling import spell

__all__ = ["spell"]
