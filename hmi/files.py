"""The HMI's own files: small JSON documents with a version, each replaced as a whole."""

import asyncio
import json
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from attestation.disk import write_whole
from attestation.errors import BadInput, printable
from attestation.textfile import read_text

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
MAX_FILE_BYTES = 2 * 2**20


class Document(BaseModel):
    model_config = ConfigDict(extra="forbid")
    version: int = FORMAT_VERSION


D = TypeVar("D", bound=Document)


def load(path: Path, kind: type[D]) -> D:
    """A missing file is an empty document. A damaged one is never taken for that."""
    if not os.path.lexists(path):
        return kind()
    text = read_text(path, MAX_FILE_BYTES)
    try:
        document = json.loads(text)
        version = document.get("version") if isinstance(document, dict) else None
        if not isinstance(version, int):
            raise ValueError("it names no format version")
        if version != FORMAT_VERSION:
            raise BadInput(
                f"{path} has format version {version}, and this hbw reads {FORMAT_VERSION}; upgrade hbw"
            )
        return kind.model_validate(document)
    except ValidationError as error:
        first = error.errors()[0]
        cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
    except (ValueError, RecursionError) as error:
        cause = str(error)
    raise BadInput(
        f"{path} is damaged: {printable(cause)}\nRestore it, or move it aside to start without it."
    )


def save(path: Path, document: Document) -> None:
    write_whole(path, document.model_dump_json(indent=1) + "\n", durable=True, private=True)


class Saver:
    """Saves beside the event loop, so that a slow or full disk never holds up the emergency stop."""

    def __init__(self, path: Path, current: Callable[[], Document]) -> None:
        self._path = path
        self._current = current
        self._is_due = asyncio.Event()

    def soon(self) -> None:
        self._is_due.set()

    async def run(self) -> NoReturn:
        while True:
            await self._is_due.wait()
            self._is_due.clear()
            try:
                await asyncio.to_thread(save, self._path, self._current())
            except OSError as error:
                log.warning("cannot write %s, so a restart loses its news: %s", self._path, error.strerror)
