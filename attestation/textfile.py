"""Text files as people's editors save them: with or without a byte-order mark, in UTF-8, -16 or -32.

A file does not say which Windows code page it is in, so its letters beyond ASCII cannot be known. A reader
that can tell a remark from a value reads them as `UNKNOWN_LETTER`, and refuses only a value that has one.
"""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from attestation.errors import BadInput, printable

UNKNOWN_LETTER = "\N{REPLACEMENT CHARACTER}"

# A string comes first in both, so that nothing inside one is touched.
_STRING = r'"(?:[^"\\\n]|\\.)*+"?'
_COMMENT = re.compile(rf"({_STRING})|(?://|#).*|/\*(?s:.*?)\*/|(/\*(?s:.*))")
_TRAILING_COMMA = re.compile(rf"({_STRING}|[\[{{]\s*+,)|,(?=\s*+[\]}}])")
_TOML_SLIPS = {
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r",\s*}": "remove the comma before the }",
    r"{[^}]*$": "a table in braces must stay on one line",
    r"=\s*-?\d+,\d+\s*(\"\")?$": "write a number with a decimal point, and no comma",
    r"=\s*-?0\d": "a number must not begin with 0",
    r"=\s*[\u201c\u201d\u201e\u2018\u2019]": "use straight quotation marks",
    r"=\s*(?!true\b|false\b)[A-Za-z/]|=\s*\d+\.\d+\.": "put text into quotation marks",
    r"^\s*[\w.-]+\s*:": "write = between a key and its value",
}


def encoding_of(head: bytes) -> str:
    """Judged from the first four bytes. All our formats start with ASCII, as JSON does."""
    return json.detect_encoding(head[:4])


def read_text(path: Path, max_bytes: int, *, any_code_page: bool = False) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise BadInput(f"{path} is over the limit of {max_bytes // 1024} kB")
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding, "replace" if any_code_page and "utf-8" in encoding else "strict")
    except UnicodeDecodeError as error:
        raise BadInput(f"{path}: byte {error.start} is not {error.encoding} text; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def plain_json(text: str) -> str:
    """Blanks out comments (//, # and /* */) and trailing commas. Lines and columns stay where they are."""

    def blank(match: re.Match[str]) -> str:
        return match[0] if match.lastindex else re.sub(r".", " ", match[0])

    return _TRAILING_COMMA.sub(blank, _COMMENT.sub(blank, text))


def read_toml(path: Path, max_bytes: int) -> dict[str, Any]:
    """Its comments may be in any code page."""
    text = read_text(path, max_bytes, any_code_page=True)
    try:
        document = tomllib.loads(text)
        _refuse_unknown_letters(document, path, "")
    except tomllib.TOMLDecodeError as error:
        raise BadInput(
            f"{path} is not valid TOML: {printable(str(error))}{_likely_cause(text, error)}"
        ) from None
    except (RecursionError, ValueError):
        raise BadInput(f"{path} is nested too deeply, or holds an absurdly long number") from None
    return document


def _likely_cause(text: str, error: tomllib.TOMLDecodeError) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = re.sub(rf"{_STRING}|#.*", '""', text.split("\n")[int(place[1]) - 1]) if place else ""
    return next((f"; {cause}" for pattern, cause in _TOML_SLIPS.items() if re.search(pattern, line)), "")


def _refuse_unknown_letters(value: object, path: Path, key: str) -> None:
    if UNKNOWN_LETTER in key or (isinstance(value, str) and UNKNOWN_LETTER in value):
        raise BadInput(f"{path}: {printable(key, 80)} has a letter that is not UTF-8; save the file as UTF-8")
    if isinstance(value, dict):
        for name, item in value.items():
            _refuse_unknown_letters(item, path, f"{key}.{name}" if key else name)
    elif isinstance(value, list):
        for item in value:
            _refuse_unknown_letters(item, path, key)
