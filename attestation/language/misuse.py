"""What to say when a protocol's author tries something that Python allows and the language does not."""

import difflib
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NoReturn, TypeVar

from attestation.language.source import Mistake

_Class = TypeVar("_Class", bound=type)


class NoSuchName(Mistake, AttributeError):
    """Also an AttributeError, since `hasattr`, `copy` and `pickle` ask for names that need not exist."""


class Explained:
    """Answers an unknown attribute in the language's terms."""

    def _without(self, name: str) -> str:
        known = (one for one in dir(type(self)) if not one.startswith("_"))
        return f"{type(self).__name__} has no '{name}'; {advice(name, known)}"

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            raise AttributeError(name) if name.startswith("_") else NoSuchName(self._without(name))


def advice(name: str, known: Iterable[str]) -> str:
    names = sorted(known)
    close = difflib.get_close_matches(name, names, 1)
    return f"did you mean '{close[0]}'?" if close else f"it has {', '.join(names) or 'no names to use'}"


def refusing(messages: dict[str, str]) -> Callable[[_Class], _Class]:
    """Gives a class special methods that only explain. A key lists their names, without the underscores."""

    def refusal(message: str) -> Callable[..., NoReturn]:
        def refuse(*_: object, **__: object) -> NoReturn:
            raise Mistake(message)

        return refuse

    def decorate(cls: _Class) -> _Class:
        for names, message in messages.items():
            for name in names.split():
                setattr(cls, f"__{name}__", refusal(message))
        return cls

    return decorate


_ARITHMETIC = (
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "mod",
    "pow",
    "and",
    "or",
    "xor",
    "lshift",
    "rshift",
)
# For what is no expression at all.
OPERATORS = " ".join([*_ARITHMETIC, *(f"r{name}" for name in _ARITHMETIC), "invert neg lt le gt ge getitem"])

OF_EXPRESSIONS = {
    "truediv rtruediv": "there are only whole numbers, so / does not exist; // divides and rounds down",
    "pow rpow": "there is no **; write x * x, or x << n for a power of two",
    "xor rxor": "there is no ^; for conditions use a != b, and for bits x.bit(n)",
    "rlshift rrshift": "a shift must be by a plain number, as in x >> 2; to test a bit use x.bit(n)",
    "divmod rdivmod": "there is no divmod; use // and %",
    "matmul rmatmul": "there is no @; write the sum of products out",
    "round floor ceil trunc": "every number is whole already, so there is nothing to round",
    "index int float complex hash": (
        "an expression has no value until the protocol runs, "
        "so Python cannot count, convert or look up by it; use choose(...), or index an Array variable"
    ),
    "setitem delitem": "an expression cannot be assigned to; give a command the effect place.becomes(value)",
    "call": "an expression takes no arguments; only a command or a reply does",
}
