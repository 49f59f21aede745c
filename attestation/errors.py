"""Errors that a person should read: one or two lines with the cause and the mend, never a traceback."""

from typing import ClassVar


class UserError(Exception):
    exit_status: ClassVar[int] = 2


class BadInput(UserError):
    """An argument, file or message makes no sense. Nothing was changed."""


class Unreachable(UserError):
    """A peer is not there or did not answer in time."""


class Refused(UserError):
    """The request was understood, and the answer is no."""

    exit_status = 1


class Overloaded(str):
    """The reason of a failure that may pass by itself. The caller gets that type of exception."""


def printable(text: str, limit: int = 300) -> str:
    """Outside text as one bounded line that cannot steer a terminal or forge a log entry."""
    shown = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text[:limit])
    return shown + "..." if len(text) > limit else shown
