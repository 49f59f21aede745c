"""What a graded program talks to: a TXT, or a 24 V machine's terminals on Modbus or in a process image."""

from hil.grading.inside import IMAGE_READ, IMAGE_WRITE
from hil.grading.judge import Judge
from sim.revpi import IMAGE_BYTES, Dio
from sim.terminals import Terminals
from warehouse.terminals.modbus_face import Change, ModbusFace
from warehouse.terminals.signals import Drive, Reading
from warehouse.txt.wire import ProtocolError, Session, take_request

# What a request to the terminals takes, so that the plant goes on beside a program that never sleeps.
_REQUEST_SECONDS = 0.002


class TxtFace:
    def __init__(self, judge: Judge) -> None:
        self._judge, self._session, self._unread = judge, Session(judge, "TXT simulator"), bytearray()

    def answer(self, data: bytes, now: float) -> tuple[bytes, float]:
        """Also gives the time at which the answer arrives."""
        reply = b""
        self._unread += data
        while not self._judge.is_over and (request := take_request(self._unread)):
            reply += self._session.answer(request)
        return reply, self._judge.seconds


class TerminalsFace:
    def __init__(self, terminals: Terminals) -> None:
        self._terminals, self._modbus, self._unread = terminals, ModbusFace(self._access), bytearray()
        self._dio, self._image = Dio(terminals), bytearray(IMAGE_BYTES)

    def answer(self, data: bytes, now: float) -> tuple[bytes, float]:
        if data.startswith(IMAGE_READ):
            for offset, value in self._dio.give():
                self._image[offset : offset + len(value)] = value
            return bytes(self._image), now + _REQUEST_SECONDS
        if data.startswith(IMAGE_WRITE):
            offset, value = int.from_bytes(data[len(IMAGE_WRITE) :][:2]), data[len(IMAGE_WRITE) + 2 :]
            self._image = (self._image[:offset] + value + self._image[offset + len(value) :])[:IMAGE_BYTES]
            self._dio.take(bytes(self._image))
            return b"", now
        self._unread += data
        try:
            return self._modbus.answer_now(self._unread), now + _REQUEST_SECONDS * bool(data)
        except ValueError as error:
            raise ProtocolError(str(error)) from None

    async def _access(self, change: Change, _: bool) -> tuple[Drive, Reading]:
        self._terminals.feed_watchdog()
        self._terminals.drive = change(self._terminals.drive)
        return self._terminals.drive, self._terminals.reading
