"""Logs go to standard error, one line per record, as text or as JSON."""

import json
import logging
from datetime import UTC, datetime

from attestation.errors import printable

MAX_MESSAGE_LENGTH = 4000


class _Formatter(logging.Formatter):
    def __init__(self, process: str, as_json: bool) -> None:
        super().__init__()
        self._process = process
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC)
        level = record.levelname.lower()
        message = record.getMessage()
        if record.exc_info:
            message += "\n" + self.formatException(record.exc_info)
        if self._as_json:
            stamp = time.isoformat(timespec="milliseconds")
            entry = {"time": stamp, "level": level, "process": self._process, "logger": record.name}
            return json.dumps(entry | {"message": message[:MAX_MESSAGE_LENGTH]})
        mark = "" if record.levelno <= logging.INFO else f"{level}: "
        return (
            f"{time.astimezone():%H:%M:%S} {self._process:<10} {mark}{printable(message, MAX_MESSAGE_LENGTH)}"
        )


def start(process: str, level: str, *, as_json: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(process, as_json))
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
