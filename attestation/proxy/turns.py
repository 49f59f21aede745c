"""The turn logic. No I/O and no clock: events come in as method calls and leave through `Ports`.

Theory of operation. Requests wait in a bounded queue. The referee takes one, shows it to the monitor,
and only then asks the controller. The controller's reply and its commands arrive on different
connections, in any order, so commands are held until the reply has passed the monitor. A command that
passes is written to the log, and then goes to the driver. When the driver is back, its record must
equal the model. The turn is over when the monitor expects nothing more.

Anything else trips the latch. A latched referee starts no turn and forwards no command, for good:
an operator's reset replaces the referee. A move that was authorised before the latch runs to its end,
since stopping it would let an attacker strand the machine half-way.
"""

from collections import deque
from typing import Any, NamedTuple, Protocol

from attestation.language.turns import MAX_STEPS
from attestation.monitor import Event, Monitor, State
from attestation.proxy.messages import Overloaded
from attestation.records import Cause, Latch, Turn, Waiting

# A controller may send all of a turn's commands at once; one that sends more than any turn has is flooding.
MAX_HELD_COMMANDS = MAX_STEPS
# Long enough for the supervisor to restart a controller or a driver that died while idle.
PEER_WAIT_SECONDS = 10.0


class Limits(NamedTuple):
    deadline_seconds: float
    queue_length: int


class Waiter(Protocol):
    """Someone who made a call. Only the first answer counts."""

    @property
    def is_waiting(self) -> bool: ...
    def succeed(self, turn: Turn) -> None: ...
    def fail(self, reason: str) -> None: ...


class Request(NamedTuple):
    input: Event
    waiter: Waiter
    # Requests with the same key run once.
    key: str = ""
    origin: str = ""


class Ports(Protocol):
    def ask_controller(self, event: Event) -> None: ...
    def command_driver(self, event: Event) -> None: ...
    def set_deadline(self, seconds: float | None) -> None: ...


class Log(Protocol):
    """Any method but `latched` may raise, and the act that it was to precede then does not happen."""

    def find(self, key: str) -> Turn | None: ...
    def began(self, event: Event | None, key: str, origin: str) -> Turn: ...
    def asked(self, turn: Turn, command: Event | None) -> None: ...
    def replied(self, turn: Turn) -> None: ...
    def authorised(self, turn: Turn, command: Event, variables: Any) -> None: ...
    def ended(self, turn: Turn, variables: Any) -> None: ...
    def latched(self, latch: Latch) -> None: ...


class Referee:
    def __init__(
        self,
        monitor: Monitor,
        state: State,
        ports: Ports,
        log: Log,
        limits: Limits,
        latch: Latch | None = None,
    ) -> None:
        self.state = state
        self.latch = latch
        self.turn: Turn | None = None
        self.queue: deque[Request] = deque()
        self._monitor = monitor
        self._ports = ports
        self._log = log
        self._limits = limits
        self._missing_peer: str | None = "driver"
        self._awaits_reply: Waiter | None = None
        self._awaits_move: Waiter | None = None
        self._held: deque[tuple[Event, Waiter]] = deque()

    @property
    def is_moving(self) -> bool:
        return self._awaits_move is not None

    @property
    def awaits_controller(self) -> bool:
        return self.turn is not None and not self.is_moving

    @property
    def waiting(self) -> tuple[Waiting, ...]:
        return tuple(Waiting(one.input, one.key, one.origin) for one in self.queue if one.waiter.is_waiting)

    def request(self, request: Request) -> None:
        if request.key and self._answer_from_log(request):
            return
        if self.latch:
            request.waiter.fail(_refusal(self.latch))
            return
        if self.queue:
            self.queue = deque(waiting for waiting in self.queue if waiting.waiter.is_waiting)
        if len(self.queue) >= self._limits.queue_length:
            reason = f"the queue is full ({len(self.queue)} requests wait); try again later"
            request.waiter.fail(Overloaded(reason))
            return
        self.queue.append(request)
        if len(self.queue) == 1:
            self._start_next_turn()

    def reply(self, event: Event) -> None:
        turn, waiter = self.turn, self._awaits_reply
        if turn is None or waiter is None:
            self.trip("controller", f"the controller sent {event} unasked", event)
        elif state := self._judge(event):
            turn.reply = event
            self._log.replied(turn)
            self.state, self._awaits_reply = state, None
            waiter.succeed(turn)
            self._proceed(turn)

    def command(self, event: Event, waiter: Waiter) -> None:
        if self.latch:
            waiter.fail(_refusal(self.latch))
            return
        self._held.append((event, waiter))
        if self.turn is None:
            self._reject(event)
        elif len(self._held) > MAX_HELD_COMMANDS:
            self.trip("controller", f"the controller sent over {MAX_HELD_COMMANDS} commands at once", event)
        elif self._awaits_reply is None:
            self._proceed(self.turn)

    def moved(self, problem: str | None) -> None:
        """The driver is back from a command. Without a problem, its record equals the model."""
        turn, waiter = self.turn, self._awaits_move
        if turn is None or waiter is None:
            self.trip("driver", "the driver ended a move that was never commanded")
            return
        if problem:
            self.trip("driver", problem)
            waiter.fail(problem)
        else:
            waiter.succeed(turn)
        self._awaits_move = None
        if self.latch:
            self._end_turn(turn, problem or (self.latch.reason if self._expects_more() else None))
        else:
            self._proceed(turn)

    def peers_changed(self, missing_peer: str | None) -> None:
        """While a peer is missing, no turn starts."""
        self._missing_peer = missing_peer
        if not missing_peer:
            self._start_next_turn()

    def deadline_passed(self) -> None:
        if self.turn:
            seconds = self._limits.deadline_seconds
            self.trip("controller", f"the controller did not send {self.state.expected} within {seconds:g} s")
        else:
            # Nothing was sent to anyone, so there is nothing to latch.
            self._refuse_queue(Overloaded(f"the {self._missing_peer} is not connected or not ready"))

    def trip(self, cause: Cause, reason: str, sent: Event | None = None) -> None:
        if self.latch:
            return
        turn, state = self.turn, self.state
        number = turn.number if turn else None
        self.latch = Latch(cause, reason, sent, state.expected, state.variables, number, self.waiting)
        self._log.latched(self.latch)
        self._ports.set_deadline(None)
        refusal = _refusal(self.latch)
        if self._awaits_reply:
            self._awaits_reply.fail(refusal)
            self._awaits_reply = None
        while self._held:
            self._held.popleft()[1].fail(refusal)
        self._refuse_queue(refusal)
        if turn:
            turn.rejected = sent
            if not self.is_moving:
                self._end_turn(turn, reason)

    def _start_next_turn(self) -> None:
        while self.queue and self.turn is None:
            if self._missing_peer:
                self._ports.set_deadline(PEER_WAIT_SECONDS)
                return
            # Stays in the queue until it has begun, so that an error on the way still answers it.
            request = self.queue[0]
            if request.waiter.is_waiting and not (request.key and self._answer_from_log(request)):
                self._begin(request)
            self.queue.popleft()

    def _begin(self, request: Request) -> None:
        state = self._step(request.input)
        if state is None:
            request.waiter.fail(f"the protocol does not allow {request.input} now")
            return
        self.turn = self._log.began(request.input, request.key, request.origin)
        self.state, self._awaits_reply = state, request.waiter
        self._ports.ask_controller(request.input)
        command = state.agenda[1][0] if state.agenda[1:] else None
        if command or request.key:
            self._log.asked(self.turn, command)
        self._ports.set_deadline(self._limits.deadline_seconds)

    def _proceed(self, turn: Turn) -> None:
        """After the reply: forwards a held command, or waits for one, or ends the turn."""
        while self._held:
            event, waiter = self._held[0]
            state = self._judge(event)
            if state is None or self.is_moving:
                return
            self._log.authorised(turn, event, state.variables)
            self.state = state
            self._ports.command_driver(event)
            self._awaits_move = waiter
            self._held.popleft()
            turn.commands.append(event)
            self._ports.set_deadline(None)
        if self.is_moving:
            return
        if self._expects_more():
            self._ports.set_deadline(self._limits.deadline_seconds)
        else:
            self._end_turn(turn, None)

    def _end_turn(self, turn: Turn, failure: str | None) -> None:
        self.turn = None
        turn.outcome, turn.reason = "failed" if failure else "done", failure
        self._ports.set_deadline(None)
        self._log.ended(turn, self.state.variables)
        self._start_next_turn()

    def _step(self, event: Event) -> State | None:
        verdict = self._monitor.step(self.state, event)
        return verdict.state if verdict.accepted else None

    def _expects_more(self) -> bool:
        return self.state.expected is not None

    def _judge(self, event: Event) -> State | None:
        """The state after a message of the controller's, or None after tripping the latch."""
        state = self._step(event) if self._expects_more() else None
        if state is None:
            self._reject(event)
        return state

    def _reject(self, event: Event) -> None:
        expected = self.state.expected
        context = f"where the protocol expects {expected}" if expected else "unasked"
        self.trip("controller", f"the controller sent {event} {context}", event)

    def _answer_from_log(self, request: Request) -> bool:
        earlier = self._log.find(request.key)
        if earlier is None or (earlier.reply is None and earlier.outcome is None):
            return False
        if earlier.input == request.input:
            request.waiter.succeed(earlier)
        else:
            request.waiter.fail(f"this key was already used for {earlier.input}; give each request its own")
        return True

    def _refuse_queue(self, reason: str) -> None:
        while self.queue:
            self.queue.popleft().waiter.fail(reason)


def _refusal(latch: Latch) -> str:
    return f"the fail-safe is latched: {latch.reason}"
