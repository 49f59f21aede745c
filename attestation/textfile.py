"""Text files as people's editors save them: with or without a byte-order mark, in UTF-8, -16 or -32."""

import json
from pathlib import Path

from attestation.errors import BadInput


def encoding_of(head: bytes) -> str:
    """Judged from the first four bytes. All our formats start with ASCII, as JSON does."""
    return json.detect_encoding(head[:4])


def read_text(path: Path, max_bytes: int) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise BadInput(f"{path} is over the limit of {max_bytes // 1024} kB")
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError as error:
        raise BadInput(f"{path}: byte {error.start} is not {error.encoding} text; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
