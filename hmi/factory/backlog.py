"""The gripper's requests that are not over yet. They are kept on disk, so that a restart loses none."""

import logging
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from attestation.disk import write_whole
from attestation.errors import BadInput
from attestation.textfile import read_text
from warehouse.vocabulary import Operation, Workpiece

log = logging.getLogger(__name__)

FILE_NAME = "factory.json"
MAX_FILE_BYTES = 64 * 1024
# A real gripper has one request open, and makes the next while the container is on its way back.
MAX_REQUESTS = 8


class Request(BaseModel):
    # The attestor runs a key once.
    key: str
    operation: Operation
    workpiece: Workpiece
    # By the gripper's clock.
    sent: float
    # Ack 1 may have gone out. The gripper would take a second one for its next job's.
    acked: bool = False
    handed_over: bool = False
    # The program that asked has ended. Its successor would take our ack for the answer to its own request.
    abandoned: bool = False

    def __str__(self) -> str:
        return f"{self.operation} {self.workpiece.color}"


class _Saved(BaseModel):
    # Version 1 knew no abandoned request.
    version: Literal[1, 2]
    requests: list[Request]


class Backlog:
    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE_NAME
        self.requests = self._read() if self._path.exists() else []

    def save(self) -> None:
        """A full disk does not stop the factory: the attestor keeps a request from running twice."""
        try:
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_whole(self._path, _Saved(version=2, requests=self.requests).model_dump_json(), durable=True)
        except OSError as error:
            log.error(
                "cannot write %s: %s; a restart would lose the open requests", self._path, error.strerror
            )

    def _read(self) -> list[Request]:
        try:
            return _Saved.model_validate_json(read_text(self._path, MAX_FILE_BYTES)).requests
        except ValidationError:
            raise BadInput(
                f"{self._path} is damaged or from a newer hbw; upgrade, or delete it and restart the gripper"
            ) from None
