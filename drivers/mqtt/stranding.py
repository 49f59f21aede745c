"""Whether the vendor's program may be in the middle of a job.

At a hand-over it reports the same as when it is idle, so only we can know, and a restart must not forget.
"""

import asyncio
import logging
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from attestation.disk import write_whole
from drivers.backend import Failure

log = logging.getLogger(__name__)

# It says so by being there. Whatever it holds, that errs on the safe side.
FILE_NAME = "vendor-in-job.json"


class Stranding:
    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE_NAME
        self.is_possible = self._path.exists()
        # One thread keeps the changes in order, and a slow disk away from the loop that reads a stop.
        self._disk = ThreadPoolExecutor(1, "stranding")

    async def begin(self) -> None:
        """Returns once it is on disk, or raises `Failure`."""
        if trouble := await asyncio.wrap_future(self.note(possible=True)):
            self.note(possible=False)
            raise Failure("disk", trouble)

    def note(self, *, possible: bool) -> Future[str | None]:
        self.is_possible = possible
        return self._disk.submit(self._write, possible)

    def _write(self, possible: bool) -> str | None:
        try:
            if possible:
                self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                write_whole(self._path, '{"version": 1}\n', durable=True)
            else:
                self._path.unlink(missing_ok=True)
        except OSError as error:
            log.error("%s", trouble := f"cannot write {self._path}: {error.strerror}")
            return trouble
        return None
