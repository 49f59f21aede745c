"""Reads a recording in constant memory: packed or unpacked, whole, cut short, or still being written."""

import codecs
import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from pydantic import ValidationError

from attestation.errors import BadInput, printable
from attestation.textfile import encoding_of
from hil.recording.lines import FORMAT, VERSION, Decoder, End, Entry
from hil.recording.recorder import GZIP
from warehouse.config.driver import DriverConfig
from warehouse.wiring import CYCLE_SECONDS

MAX_LINE_LENGTH = 8192
_CHUNK_BYTES = 64 * 1024
_GZIP_MAGIC = b"\x1f\x8b"


class Reader:
    def __init__(self, path: Path, *, may_be_a_guards: bool = False) -> None:
        self.path, self._may_be_a_guards = path, may_be_a_guards
        # Known once the first line has been read.
        self.config: DriverConfig | None = None
        self.end: End | None = None
        self.line_number = 0
        self._offset = 0
        self._inflater: zlib._Decompress | None = None
        self._characters: codecs.IncrementalDecoder | None = None
        self._decoder = Decoder()
        self._unfinished = ""

    @property
    def real_time(self) -> bool:
        """False for a simulator that ran faster than the wall clock."""
        assert self.config
        return self.config.cycle_seconds >= CYCLE_SECONDS

    @property
    def ending(self) -> str:
        """After `whole`: why the recording does not reach to the driver's end, or nothing."""
        if self.end is None:
            return "it breaks off: the driver still runs, was killed, or found the disk full"
        return self.end.why and f"it stops early: {printable(self.end.why, 100)}"

    def whole(self) -> Iterator[Entry]:
        yield from self.news()
        last = self._unfinished.strip()
        # Without its newline, a line counts only if it is plainly complete.
        if last.endswith("}") and last.count("{") == last.count("}"):
            yield from self._parse(last)
        if self.config is None:
            raise self._not_a_recording()

    def news(self) -> Iterator[Entry]:
        """What has been written since the last call."""
        try:
            with self.path.open("rb") as file:
                for data in self._unpacked(file):
                    self._characters = self._characters or codecs.getincrementaldecoder(encoding_of(data))()
                    *lines, self._unfinished = (self._unfinished + self._characters.decode(data)).split("\n")
                    for line in lines:
                        yield from self._parse(line)
                    if len(self._unfinished) > MAX_LINE_LENGTH:
                        yield from self._parse(self._unfinished)
        except OSError as error:
            raise BadInput(f"cannot read {self.path}: {error.strerror}") from None
        except (zlib.error, UnicodeDecodeError):
            if self.config is None and self._inflater is None:
                raise self._not_a_recording() from None
            raise BadInput(f"{self.path} is damaged after line {self.line_number}; copy it again") from None

    def _unpacked(self, file: BinaryIO) -> Iterator[bytes]:
        if self._offset:
            file.seek(self._offset)
        while chunk := file.read(_CHUNK_BYTES):
            if self._offset == 0 and chunk.startswith(_GZIP_MAGIC):
                self._inflater = zlib.decompressobj(GZIP)
            self._offset += len(chunk)
            if self._inflater is None:
                yield chunk
                continue
            # A power cut can leave zeros at the end, so what stands before them is taken first.
            body = chunk.rstrip(b"\0")
            yield from self._inflated(body)
            try:
                yield from self._inflated(chunk[len(body) :])
            except zlib.error:
                if any(rest.strip(b"\0") for rest in iter(lambda: file.read(_CHUNK_BYTES), b"")):
                    raise

    def _inflated(self, data: bytes) -> Iterator[bytes]:
        assert self._inflater
        while piece := self._inflater.decompress(data, _CHUNK_BYTES):
            yield piece
            data = self._inflater.unconsumed_tail
        if self._inflater.unused_data.strip(b"\0"):
            raise zlib.error("there is more after its end")

    def _parse(self, line: str) -> Iterator[Entry]:
        self.line_number += 1
        try:
            if len(line) > MAX_LINE_LENGTH:
                raise ValueError(f"it is over {MAX_LINE_LENGTH} characters")
            if not line.strip():
                return
            if self.config is None:
                self.config = self._header(line)
                return
            entries = self._decoder.entries(line)
        except (ValueError, RecursionError) as error:
            if self.config is None and not isinstance(error, ValidationError):
                raise self._not_a_recording() from None
            raise BadInput(f"{self.path}, line {self.line_number}: {_reason(error)}") from None
        for entry in entries:
            if isinstance(entry, End):
                self.end = entry
            yield entry

    def _header(self, line: str) -> DriverConfig:
        match json.loads(line):
            case {"format": name, "version": version} if name == FORMAT and version not in (1, 2, VERSION):
                shown = printable(json.dumps(version), 20)
                raise BadInput(f"{self.path} has version {shown}, and this hbw reads {VERSION}; upgrade hbw")
            case {"format": name, "version": _, "driver": driver, **rest} if name == FORMAT:
                if rest.get("guard") and not self._may_be_a_guards:
                    raise BadInput(
                        f"{self.path} is a guard's, with no orders to replay; it is for `hbw learn`"
                    )
                return DriverConfig.model_validate(driver)
        raise ValueError

    def _not_a_recording(self) -> BadInput:
        return BadInput(f"{self.path} is not a recording; make one with `hbw up --record FILE`")


def _reason(error: Exception) -> str:
    if not isinstance(error, ValidationError):
        return str(error)
    first = error.errors()[0]
    return printable(": ".join([*map(str, first["loc"][:2]), first["msg"]]), 200)
