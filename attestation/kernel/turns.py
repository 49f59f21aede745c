"""The turn logic. No I/O and no clock: events come in as method calls and leave through `Ports`.

Theory of operation. Requests wait in a bounded queue. The referee takes one, shows it to the monitor,
and only then asks the controller. The controller's reply and its commands arrive on different
connections, in any order, so commands are held until the reply has passed the monitor. A command that
passes is written to the log, and then goes to the driver. When the driver is back, its record must
equal the model. The turn is over when the monitor expects nothing more.

A standing command needs no request, and passes between turns while a request would wait for its move. One
that crosses a request on its way is declined, which is nobody's fault and latches nothing.

Anything else trips the enforcer's latch. A referee then starts no turn and forwards no command, and an
operator's reset replaces it. Without a safe action, a move that was authorised before the latch runs to
its end, since stopping it would let an attacker strand the machine half-way.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, cast

from attestation.errors import Overloaded
from attestation.journal.memory import Recorder
from attestation.journal.records import Cause, Latch, Turn, Waiting
from attestation.kernel.device import Promised
from attestation.kernel.enforcer import Enforcer, Front
from attestation.language.syntax import Emit, steps
from attestation.language.turns import MAX_STEPS
from attestation.monitor import Act, Event, Monitor, State, Verdict

# A controller may send all of a turn's commands at once; one that sends more than any turn has is flooding.
MAX_HELD_COMMANDS = MAX_STEPS
# Long enough for the supervisor to restart a controller or a driver that died while idle.
PEER_WAIT_SECONDS = 10.0
_NO_TURN = Turn(0, None)
_CROSSED = Overloaded("a request came first; send this command again after its turn")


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
    def stepped(self, event: Event, verdict: Verdict) -> None: ...
    def timed(self, now: int, acts: Sequence[Act]) -> None: ...
    def latched(self, latch: Latch) -> None: ...


class Referee(Front):
    def __init__(
        self,
        monitor: Monitor,
        state: State,
        ports: Ports,
        log: Log,
        limits: Limits,
        latch: Latch | None = None,
        *,
        enforcer: Enforcer | None = None,
    ) -> None:
        """Without an `enforcer` it makes one of its own, for a machine that never moves by itself."""
        if enforcer is None:
            device = Promised(self._command_driver, lambda number: self._enforcer.answered(number))
            enforcer = Enforcer(monitor, cast(Recorder, log), device, lambda: state.now, state, latch)
            enforcer.front, enforcer.is_online = self, True
            enforcer.resume()
        self._enforcer = enforcer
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
        self._is_cut_short = False
        protocol = monitor.protocol
        self._standing = {standing.command for standing in protocol.standing}
        in_turns = (step for request in protocol.inputs.values() for step in steps(request.turn))
        self._only_standing = self._standing - {step.name for step in in_turns if isinstance(step, Emit)}

    @property
    def state(self) -> State:
        return self._enforcer.state

    @state.setter
    def state(self, state: State) -> None:
        self._enforcer.state = state

    @property
    def latch(self) -> Latch | None:
        return self._enforcer.latch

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
        self._catch_up()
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
        self._catch_up()
        turn, waiter = self.turn, self._awaits_reply
        if turn is None or waiter is None:
            self.trip("controller", f"the controller sent {event} unasked", event)
        elif verdict := self._judge(event):
            turn.reply = event
            self._log.replied(turn)
            self._awaits_reply = None
            self._enforcer.forward((), verdict)
            waiter.succeed(turn)
            self._proceed(turn)

    def command(self, event: Event, waiter: Waiter) -> None:
        self._catch_up()
        if self.latch:
            waiter.fail(_refusal(self.latch))
        elif self.turn and event.name in self._only_standing:
            # At once, since the controller may be waiting for this answer before it replies.
            waiter.fail(_CROSSED)
        elif self._missing_peer == "driver" and event.name in self._standing:
            waiter.fail(self._absence())
        else:
            self._held.append((event, waiter))
            if self.turn is None and event.name not in self._standing:
                self._reject(event)
            elif len(self._held) > MAX_HELD_COMMANDS:
                self.trip(
                    "controller", f"the controller sent over {MAX_HELD_COMMANDS} commands at once", event
                )
            elif self._awaits_reply is None:
                self._proceed(self.turn)

    def moved(self, problem: str | None) -> None:
        """The driver is back from a command. Without a problem, its record equals the model."""
        self._catch_up()
        turn, waiter = self.turn, self._awaits_move
        if waiter is None:
            self.trip("driver", "the driver ended a move that was never commanded")
            return
        if problem:
            self.trip("driver", problem)
            waiter.fail(problem)
        else:
            waiter.succeed(turn or _NO_TURN)
        self._awaits_move = None
        if self.latch is None:
            # A request that has waited goes before any more standing commands.
            self._start_next_turn()
            self._proceed(turn)
        elif turn:
            self._end_turn(turn, problem or (self.latch.reason if self._is_cut_short else None))

    def peers_changed(self, missing_peer: str | None) -> None:
        """While a peer is missing, no turn starts."""
        self._catch_up()
        self._missing_peer = missing_peer
        if not missing_peer:
            self._start_next_turn()

    def deadline_passed(self) -> None:
        if self.turn:
            awaited, seconds = self._monitor.awaited(self.state), self._limits.deadline_seconds
            self.trip("controller", f"the controller did not send {awaited} within {seconds:g} s")
        else:
            # Nothing was sent to anyone, so there is nothing to latch.
            self._refuse_queue(self._absence())

    def trip(self, cause: Cause, reason: str, sent: Event | None = None) -> None:
        self._enforcer.trip(cause, reason, sent)

    def halting(self, latch: Latch) -> Latch:
        self._is_cut_short = self.state.in_turn
        number = self.turn.number if self.turn else None
        return replace(latch, expected=self.state.expected, turn=number, dropped=self.waiting)

    def halted(self, latch: Latch) -> None:
        self._ports.set_deadline(None)
        refusal = _refusal(latch)
        if self._awaits_reply:
            self._awaits_reply.fail(refusal)
            self._awaits_reply = None
        self._refuse_held(refusal)
        self._refuse_queue(refusal)
        if turn := self.turn:
            turn.rejected = latch.sent
            if not self.is_moving:
                self._end_turn(turn, latch.reason)

    def _command_driver(self, commands: Sequence[Event]) -> None:
        for command in commands:
            self._ports.command_driver(command)

    def _catch_up(self) -> None:
        """Nothing is judged by a stale reading, even if the enforcer's alarm is late."""
        if self._enforcer.acts_alone:
            self._enforcer.tick()

    def _start_next_turn(self) -> None:
        while self.queue and self.turn is None and not self.is_moving:
            if self._missing_peer:
                self._ports.set_deadline(PEER_WAIT_SECONDS)
                return
            # Stays in the queue until it has begun, so that an error on the way still answers it.
            request = self.queue[0]
            if request.waiter.is_waiting and not (request.key and self._answer_from_log(request)):
                self._begin(request)
            self.queue.popleft()

    def _begin(self, request: Request) -> None:
        verdict = self._step(request.input)
        if not verdict.accepted:
            request.waiter.fail(f"the protocol does not allow {request.input} now")
            return
        self._refuse_held(_CROSSED)
        self.turn = self._log.began(request.input, request.key, request.origin)
        self._awaits_reply = request.waiter
        self._enforcer.forward((), verdict)
        self._ports.ask_controller(request.input)
        # Without an agenda the controller has a choice, and any command may follow.
        agenda = verdict.state.agenda
        if request.key or len(agenda) != 1:
            self._log.asked(self.turn, agenda[1][0] if agenda[1:] else None)
        self._ports.set_deadline(self._limits.deadline_seconds)

    def _proceed(self, turn: Turn | None) -> None:
        """After the reply, or between turns: forwards a held command, or waits for one, or ends the turn."""
        # A shield's state can change during a move, so there a command is not judged before its time.
        while self._held and not (self.is_moving and self._monitor.protocol.is_shield):
            event, waiter = self._held[0]
            if turn and event.name in self._standing and not self._belongs_to_turn(event):
                self._held.popleft()[1].fail(_CROSSED)
                continue
            verdict = self._judge(event)
            if verdict is None or self.is_moving:
                return
            self._forward(turn, event, verdict, waiter)
            self._held.popleft()
        if turn is None or self.is_moving:
            return
        if self.state.in_turn:
            self._ports.set_deadline(self._limits.deadline_seconds)
        else:
            self._end_turn(turn, None)

    def _belongs_to_turn(self, event: Event) -> bool:
        return self.state.in_turn and self._monitor.step(self.state, event).blame != "nobody"

    def _forward(self, turn: Turn | None, event: Event, verdict: Verdict, waiter: Waiter) -> None:
        if turn:
            self._log.authorised(turn, event, verdict.state.variables)
        else:
            self._log.stepped(event, verdict)
        if event.name in self._monitor.protocol.commands:
            self._enforcer.forward((event,), verdict)
            self._awaits_move = waiter
            if turn:
                turn.commands.append(event)
                self._ports.set_deadline(None)
        else:
            # The controller has declined an optional step.
            waiter.succeed(_NO_TURN)
            self._enforcer.forward((), verdict)

    def _end_turn(self, turn: Turn, failure: str | None) -> None:
        self.turn = None
        turn.outcome, turn.reason = "failed" if failure else "done", failure
        self._ports.set_deadline(None)
        self._stamp(self.state)
        self._log.ended(turn, self.state.variables)
        self._start_next_turn()

    def _step(self, event: Event) -> Verdict:
        verdict = self._monitor.step(self.state, event)
        self._stamp(verdict.state, verdict.acts)
        return verdict

    def _stamp(self, state: State, acts: Sequence[Act] = ()) -> None:
        if self._enforcer.acts_alone:
            self._log.timed(state.now, acts)

    def _judge(self, event: Event) -> Verdict | None:
        """Accepts a message of the controller's, or trips the latch."""
        if self.turn and not self.state.in_turn:
            self._reject(event)
            return None
        verdict = self._step(event)
        if verdict.accepted:
            return verdict
        if verdict.blame == "protocol":
            self.trip("attestor", f"the protocol goes wrong at {event}: {verdict.reason}", event)
        elif verdict.kind == "unexpected":
            self._reject(event, f" where the protocol expects {verdict.reason.removeprefix('expected ')}")
        else:
            self._reject(event, f", but {verdict.reason}")
        return None

    def _reject(self, event: Event, context: str = " unasked") -> None:
        self.trip("controller", f"the controller sent {event}{context}", event)

    def _answer_from_log(self, request: Request) -> bool:
        earlier = self._log.find(request.key)
        if earlier is None or (earlier.reply is None and earlier.outcome is None):
            return False
        if earlier.input == request.input:
            request.waiter.succeed(earlier)
        else:
            request.waiter.fail(f"this key was already used for {earlier.input}; give each request its own")
        return True

    def _absence(self) -> str:
        return Overloaded(f"the {self._missing_peer} is not connected or not ready")

    def _refuse_held(self, reason: str) -> None:
        while self._held:
            self._held.popleft()[1].fail(reason)

    def _refuse_queue(self, reason: str) -> None:
        while self.queue:
            self.queue.popleft().waiter.fail(reason)


def _refusal(latch: Latch) -> str:
    return f"the fail-safe is latched: {latch.reason}"
