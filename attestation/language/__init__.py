"""The protocol language. These names are all that a protocol file needs; see docs/protocols.md."""

from attestation.language.builder import Builder
from attestation.language.envelopes import Rate
from attestation.language.expressions import (
    Expression,
    Parameter,
    all_of,
    any_of,
    choose,
    maximum,
    minimum,
    old,
)
from attestation.language.syntax import Protocol
from attestation.language.turns import Either, If, Maybe, Pick, When
from attestation.language.types import Array, Bool, Enum, Int, Record, Text

__all__ = [
    "Array",
    "Bool",
    "Builder",
    "Either",
    "Enum",
    "Expression",
    "If",
    "Int",
    "Maybe",
    "Parameter",
    "Pick",
    "Protocol",
    "Rate",
    "Record",
    "Text",
    "When",
    "all_of",
    "any_of",
    "choose",
    "maximum",
    "minimum",
    "old",
]
