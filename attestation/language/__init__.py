"""The protocol language. These names are all that a protocol file needs; see docs/protocols.md."""

from attestation.language.builder import Builder
from attestation.language.core import Protocol
from attestation.language.expressions import Expression, Parameter, all_of, any_of, choose, old
from attestation.language.turns import If
from attestation.language.types import Array, Bool, Enum, Int, Record, Text

__all__ = [
    "Array",
    "Bool",
    "Builder",
    "Enum",
    "Expression",
    "If",
    "Int",
    "Parameter",
    "Protocol",
    "Record",
    "Text",
    "all_of",
    "any_of",
    "choose",
    "old",
]
