"""Adds a guard's `Extras` to the plain exchanges of ftrobopy, between it and its socket.

ftrobopy's own compressed exchange cannot be used for that, since it reads a counter's fall to 0 as 1.
"""

import socket
from collections import deque

from warehouse.txt import wire
from warehouse.txt.extras import FREE_INPUTS, INPUT_WORDS, OUTPUT_WORDS, Extras, Setup
from warehouse.txt.wire import MESSAGES, Kind, kind_of


class Translator(socket.socket):
    """Takes over the connection of `sock`."""

    def __init__(self, sock: socket.socket, extras: Extras, *, has_extension: bool) -> None:
        super().__init__(fileno=sock.detach())
        self._extras, self._has_extension = extras, has_extension
        self._setups: list[Setup | None] = [Setup(), None]
        # Above those of ftrobopy, since a TXT takes a setup only with a new number.
        self._setup_number = 100
        self._told, self._heard = [0] * 2 * OUTPUT_WORDS, [0] * 2 * INPUT_WORDS
        # The first has been sent. Only the reply to the last is ftrobopy's.
        self._requests: deque[bytes] = deque()
        self._unread = b""

    def sendall(self, data: bytes) -> None:  # type: ignore[override]
        if kind_of(data) == Kind.EXCHANGE:
            self._requests += self._new_setups()
            if self._has_extension:
                words = [*wire.output_words(data), *self._extras.granted]
                data, self._told = wire.pack_compressed(Kind.COMPRESSED_EXCHANGE, words, self._told, 1), words
        self._requests.append(data)
        super().sendall(self._requests[0])

    def recv(self, limit: int) -> bytes:  # type: ignore[override]
        """A whole reply, or else one that is plainly wrong."""
        while data := super().recv(limit):
            self._unread += data
            _, reply_id, length = MESSAGES[kind := kind_of(self._requests[0])]
            if len(self._unread) < length:
                continue
            if kind == Kind.COMPRESSED_EXCHANGE and kind_of(self._unread) == reply_id:
                length = min(length + wire.body_length(self._unread), limit)
                if len(self._unread) < length:
                    continue
            reply, self._unread = self._unread, b""
            self._requests.popleft()
            if (kind_of(reply), len(reply)) != (reply_id, length):
                return bytes(limit)
            if not self._requests:
                return self._plain(reply, limit) if kind == Kind.COMPRESSED_EXCHANGE else reply
            super().sendall(self._requests[0])
        return b""

    def _plain(self, reply: bytes, limit: int) -> bytes:
        try:
            self._heard = wire.unpack_compressed(reply, self._heard)
        except wire.ProtocolError:
            return bytes(limit)
        self._extras.extension_inputs = self._heard[INPUT_WORDS:]
        return wire.plain_reply(self._heard)

    def _new_setups(self) -> list[bytes]:
        """Of the first TXT, a program sets up only the inputs that the guard does not read."""
        (first, extension), modes = self._extras.setups, list(Setup().input_modes)
        modes[FREE_INPUTS] = first.input_modes[FREE_INPUTS]
        wanted = [Setup(input_modes=tuple(modes)), extension if self._has_extension else None]
        requests = []
        for unit, (old, new) in enumerate(zip(self._setups, wanted, strict=True)):
            if new and new != old:
                self._setup_number += 1
                requests.append(wire.setup_request(unit, new, self._setup_number))
        self._setups = wanted
        return requests
