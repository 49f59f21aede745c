"""One connection's level-0 conversation: bytes in, callbacks and bytes out.

On an endpoint that it listens on, the attestor is only ever the `Callee`; toward a peer that it
dials, only ever the `Caller`. A kind of message that level 0 lacks goes back as `unimplemented` and has
no other effect. Anything else that a peer sends is `Malformed`.
"""

import contextlib
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, Protocol

from attestation.proxy import messages
from attestation.proxy.framing import FrameReader, Malformed
from attestation.proxy.messages import (
    BOOTSTRAP_QUESTION,
    Abort,
    Bootstrap,
    Call,
    Finish,
    Message,
    Payload,
    Procedure,
    Release,
    Return,
    Shape,
    Unimplemented,
    Unknown,
)

# Above the longest queue that can be configured, so that a full queue is a refusal and not a hang-up.
MAX_OPEN_CALLS = 2048
MAX_OPEN_BOOTSTRAPS = 16

# Gets the results, the text of the peer's exception, or None if the connection was lost.
OnReturn = Callable[[Payload | str | None], None]


class Channel(Protocol):
    def write(self, data: bytes) -> None: ...
    def close(self) -> None: ...


class Session(ABC):
    def __init__(self, channel: Channel, max_frame_bytes: int) -> None:
        self.is_open = True
        self.parse: Callable[[bytes], Message] = messages.parse
        self._channel = channel
        self._frames = FrameReader(max_frame_bytes)

    def receive(self, data: bytes) -> int:
        """Handles each message that `data` completes, and returns how many there were."""
        frames = self._frames
        frames.feed(data)
        count = 0
        while self.is_open and (frame := frames.next_frame()):
            count += 1
            message = self.parse(frame)
            if type(message) is Abort:
                self.close()
            elif type(message) is Unknown:
                self._channel.write(message.echo)
            else:
                self._handle(message)
        return count

    @property
    def is_between_frames(self) -> bool:
        return self._frames.is_between_frames

    @property
    def missing_bytes(self) -> int:
        return self._frames.missing_bytes

    def close(self, reason: str | None = None) -> None:
        if self.is_open:
            if reason:
                self._channel.write(messages.abort(reason))
            self.is_open = False
            self._channel.close()
            self._closed()

    @abstractmethod
    def _handle(self, message: Message) -> None: ...

    @abstractmethod
    def _closed(self) -> None: ...


class Answer:
    """The one return that a call is owed. Once it is sent, or nobody waits for it, more are ignored."""

    __slots__ = ("_channel", "_open_calls", "_question", "is_awaited")

    def __init__(self, channel: Channel, open_calls: dict[int, "Answer"], question: int) -> None:
        self.is_awaited = True
        self._channel = channel
        self._open_calls = open_calls
        self._question = question

    def give(self, shape: Shape, value: Any) -> None:
        self._send(messages.results(self._question, shape, value))

    def give_recurring(self, shape: Shape, value: Hashable) -> None:
        self._send(messages.recurring_results(self._question, shape, value))

    def fail(self, reason: str) -> None:
        self._send(messages.failure(self._question, reason))

    def cancel(self) -> None:
        self._send(messages.cancellation(self._question))

    def _send(self, frame: bytes) -> None:
        if self.is_awaited:
            self.is_awaited = False
            del self._open_calls[self._question]
            self._channel.write(frame)


class Callee(Session):
    def __init__(
        self,
        channel: Channel,
        max_frame_bytes: int,
        serve: Callable[[Call, Answer], None],
        *,
        is_strict: bool = True,
    ) -> None:
        """A call beyond level 0 is `Malformed` if the session is strict, and otherwise only fails."""
        super().__init__(channel, max_frame_bytes)
        self._is_strict = is_strict
        self._serve = serve
        self._open_calls: dict[int, Answer] = {}
        self._bootstraps: set[int] = set()

    def _handle(self, message: Message) -> None:
        if type(message) is Call:
            self._check_is_new(message.question, len(self._open_calls) < MAX_OPEN_CALLS)
            beyond = message.beyond
            if message.pipelined_on is not None and message.pipelined_on not in self._bootstraps:
                beyond = "a call pipelined on something other than the bootstrap"
            if beyond and self._is_strict:
                raise Malformed(beyond)
            answer = Answer(self._channel, self._open_calls, message.question)
            self._open_calls[message.question] = answer
            if beyond:
                answer.fail(Unimplemented(f"{beyond} is beyond level 0 of the RPC protocol"))
            else:
                self._serve(message, answer)
        elif type(message) is Finish:
            # Peers older than Cap'n Proto 1.0 also finish the calls that were answered already.
            self._bootstraps.discard(message.question)
            if message.question in self._open_calls:
                self._open_calls[message.question].cancel()
        elif type(message) is Bootstrap:
            self._check_is_new(message.question, len(self._bootstraps) < MAX_OPEN_BOOTSTRAPS)
            self._bootstraps.add(message.question)
            self._channel.write(messages.bootstrap_results(message.question))
        elif type(message) is not Release:
            raise Malformed("a return for a call that was never made")

    def _check_is_new(self, question: int, has_room: bool) -> None:
        if question in self._open_calls or question in self._bootstraps:
            raise Malformed("a question id that is still in use")
        if not has_room:
            raise Malformed("too many open questions")

    def _closed(self) -> None:
        for answer in self._open_calls.values():
            answer.is_awaited = False
        self._open_calls.clear()


class Caller(Session):
    """Pipelines every call on the bootstrap question, so it never has to hold a capability."""

    def __init__(self, channel: Channel, max_frame_bytes: int, on_change: Callable[["Caller"], None]) -> None:
        """Calls `on_change` when the peer has answered the bootstrap, and when the session has closed."""
        super().__init__(channel, max_frame_bytes)
        self.is_ready = False
        self._on_change = on_change
        self._questions: dict[int, OnReturn] = {}
        self._owed_finishes = b""
        channel.write(messages.bootstrap())

    def call(self, procedure: Procedure, value: Hashable, on_return: OnReturn) -> None:
        question = next(number for number in itertools.count(1) if number not in self._questions)
        frame = messages.call(question, procedure, value)
        self._questions[question] = on_return
        # Finishes travel with the next call: a write of their own would wake the peer for nothing.
        self._channel.write(self._owed_finishes + frame)
        self._owed_finishes = b""

    def _handle(self, message: Message) -> None:
        if type(message) is not Return:
            raise Malformed(f"an unasked {type(message).__name__.lower()} message")
        if message.question == BOOTSTRAP_QUESTION and not self.is_ready:
            if not message.has_capabilities:
                raise Malformed("no bootstrap capability")
            self.is_ready = True
            self._on_change(self)
            return
        if message.question not in self._questions:
            raise Malformed("a reply that nobody asked for")
        if message.has_capabilities:
            raise Malformed("a reply that passes capabilities")
        if message.needs_finish:
            self._owed_finishes += messages.finish(message.question)
        self._questions.pop(message.question)(message.outcome)

    def _closed(self) -> None:
        self.is_ready = False
        unanswered, self._questions = self._questions, {}
        # Each of them hears of it, even if an earlier one raises.
        with contextlib.ExitStack() as afterwards:
            for on_return in unanswered.values():
                afterwards.callback(on_return, None)
            self._on_change(self)
