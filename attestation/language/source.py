"""Where in a protocol file something was written, and the error that points there."""

import re
import sys
from collections.abc import Iterable
from typing import NamedTuple

from attestation.errors import BadInput

_PACKAGE = __name__.rpartition(".")[0]
_CAPITALIZED = re.compile(r"[A-Z][A-Za-z0-9]{0,63}")
_LOWER_CASE = re.compile(r"(?!.*__|.*_$)[a-z][A-Za-z0-9_]{0,63}")
_LABEL = re.compile(r"[A-Za-z0-9][A-Za-z0-9 _,.'-]{0,99}")
_REASON = re.compile(r"[A-Za-z0-9][A-Za-z0-9 _,.':;%/+=()-]{0,199}")


class Location(NamedTuple):
    file: str
    line: int

    def __str__(self) -> str:
        return f"{self.file}:{self.line}"


def here() -> Location:
    """The line that called into the language."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__package__") == _PACKAGE:
        frame = frame.f_back
    return Location(frame.f_code.co_filename, frame.f_lineno)


class Mistake(BadInput):
    """A protocol makes no sense as written."""

    def __init__(self, message: str, location: Location | None = None) -> None:
        super().__init__(f"{location or here()}: {message}")


# Names and labels are copied into five other languages, so they are kept to what is plain in all.


def capitalized(name: object, what: str) -> str:
    rule = "begin with a capital, and use up to 64 letters and digits"
    like = "".join(word[0].upper() + word[1:] for word in _words(name))
    return _matching(
        name, _CAPITALIZED, f"{what}: {rule}, as in {like if _CAPITALIZED.fullmatch(like) else 'FillTank'}"
    )


def lower_case(name: object, what: str) -> str:
    rule = "begin with a small letter, and use up to 64 letters, digits and single _"
    like = "_".join(_words(name)).lower()
    return _matching(
        name, _LOWER_CASE, f"{what}: {rule}, as in {like if _LOWER_CASE.fullmatch(like) else 'fill_level'}"
    )


def _words(name: object) -> list[str]:
    return re.findall(r"[A-Za-z0-9]+", name) if isinstance(name, str) else []


def label(name: object, what: str) -> str:
    return _matching(name, _LABEL, f"{what}: use up to 100 letters, digits, spaces and _,.'-")


def reason(text: object) -> str:
    return _matching(text, _REASON, "a reason: use up to 200 letters, digits, spaces and _,.':;%/+=()-")


def plain(text: str) -> str:
    """Generated text, cut to a reason's length, with nothing that could end a comment or a string."""
    shown = re.sub(r"[^A-Za-z0-9 _,.':%/+=<>()\[\]-]", "'", text.replace(" * ", " x "))
    return shown if len(shown) <= 200 else shown[:197] + "..."


def _matching(name: object, pattern: re.Pattern[str], rule: str) -> str:
    if not (isinstance(name, str) and pattern.fullmatch(name)):
        raise Mistake(f"{name!r:.80} cannot name {rule}")
    return name


def folded(name: str) -> str:
    """Traces ignore letter case and the wire drops underscores, so neither tells two names apart."""
    return name.replace("_", "").lower()


def require_distinct(names: Iterable[str], what: str) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if folded(name) in seen:
            raise Mistake(f"duplicate name: there is already {what} '{seen[folded(name)]}'")
        seen[folded(name)] = name
