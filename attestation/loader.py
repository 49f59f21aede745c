"""Loads a protocol file. It is Python and runs with the caller's rights, so it is part of what is trusted."""

import ast
import inspect
import operator
import re
import sys
import traceback
import types
from pathlib import Path

from attestation import language
from attestation.errors import BadInput, UserError, printable
from attestation.language import Protocol, release
from attestation.language.misuse import advice
from attestation.language.source import Location, Mistake
from attestation.textfile import UNKNOWN_LETTER, read_text

MAX_BYTES = 2**20


def load_protocol(path: Path) -> Protocol:
    """The file's module-level `protocol`. A mistake in it is reported with its file and line."""
    protocol = _execute(path).get("protocol")
    if not isinstance(protocol, Protocol):
        raise BadInput(f"{path} defines no protocol; end it with `protocol = builder.build()`")
    release.require_compatible(protocol, path)
    return protocol


def _execute(path: Path) -> dict[str, object]:
    source, file = read_text(path, MAX_BYTES, any_code_page=True), str(path)
    # Registered, since dataclasses look up the module of a class that the file defines.
    module = sys.modules["__protocol__"] = types.ModuleType("__protocol__")
    module.__file__ = file
    try:
        if UNKNOWN_LETTER in source and _has_unknown_text(source, file):
            # This refuses the file, unless it is UTF-8 and means that very letter.
            read_text(path, MAX_BYTES)
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    except UserError:
        raise
    except SyntaxError as error:
        raise Mistake(error.msg, Location(error.filename or file, error.lineno or 1)) from None
    except (Exception, SystemExit) as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file
        ]
        location = Location(file, lines[-1] or 1 if lines else 1)
        raise Mistake(printable(_explained(error)), location) from None
    return vars(module)


def _explained(error: BaseException) -> str:
    """Python's own errors about the language's names and calls, with what the language has instead."""
    name = getattr(error, "name", None)
    if isinstance(error, NameError) and name in language.__all__:
        return f"{name} is not imported; add it to `from attestation.language import ...`"
    if (
        isinstance(error, ImportError)
        and name == language.__name__
        and (wanted := re.search(r"'(\w+)'", str(error)))
    ):
        return f"the language has no '{wanted[1]}'; {advice(wanted[1], language.__all__)}"
    if isinstance(error, TypeError) and (
        call := re.fullmatch(r"([\w.]+?)(?:\.__init__)?\(\) (.*)", str(error))
    ):
        owner, *method = call[1].split(".")
        if owner in language.__all__:
            signature = inspect.signature(operator.attrgetter(call[1])(language))
            plain = [
                one.replace(annotation=one.empty)
                for one in signature.parameters.values()
                if one.name != "self"
            ]
            shown = re.sub(r"<.*?>", "...", str(inspect.Signature(plain)))
            problem = re.sub(r"^takes.*", "has too many arguments", call[2]).replace("missing", "lacks")
            return f"{[owner, *method][-1]} {problem}; write {[owner, *method][-1]}{shown}"
    return f"{type(error).__name__}: {error}"


def _has_unknown_text(source: str, file: str) -> bool:
    """Whether an undecoded letter stands in a value. In a comment or a docstring it is harmless."""
    nodes = list(ast.walk(ast.parse(source, file)))
    remarks = {node.value for node in nodes if isinstance(node, ast.Expr)}
    return any(
        isinstance(node, ast.Constant) and node not in remarks and UNKNOWN_LETTER in str(node.value)
        for node in nodes
    )
