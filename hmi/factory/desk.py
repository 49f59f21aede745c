"""Where the factory's messages arrive. It queues requests and notes hand-overs, and calls nobody.

It holds no way to the attestor or the driver, so no message can clear a latch or change the stock.

An ack does not say which request it answers, and the gripper keeps one that it has no use for until its next
job. Then it lets go of a workpiece over the bare belt, or takes the wrong one. So an ack goes out only to the
run of the gripper's program that asked for it, and a second time only if the first was certainly not taken.
"""

import time
from collections.abc import Callable
from math import inf

from hmi.factory.backlog import MAX_REQUESTS, Backlog, Request
from hmi.factory.joystick import CalibrationAnswer
from warehouse.config.factory import FactoryConfig
from warehouse.factory.inbox import Delivery, Received
from warehouse.factory.link import Link, age_text
from warehouse.vendor.messages import (
    Ack,
    Acked,
    Broadcast,
    Command,
    Do,
    FaultAck,
    GripperState,
    Joystick,
    Lamp,
    Piece,
)
from warehouse.vocabulary import Operation, Workpiece

# A sender must not be able to bury the operator in notices.
REPEAT_SECONDS = 10.0
# After a broker's restart, a gripper that has never reported its state gets this long to be back.
REJOIN_SECONDS = 5.0

_FETCHES: dict[int, Operation] = {Do.FETCH_CONTAINER: "store", Do.FETCH_WORKPIECE: "retrieve"}
_HANDOVERS: dict[int, Operation] = {Do.STORE_WORKPIECE: "store", Do.STORE_CONTAINER: "retrieve"}


class Desk(Link):
    def __init__(
        self, config: FactoryConfig, backlog: Backlog, notify: Callable[[str], None], wake: Callable[[], None]
    ) -> None:
        # The broker keeps the gripper's commands for us while we restart.
        super().__init__(
            config,
            "gateway",
            [Command, FaultAck, GripperState],
            keep_session=True,
            optional=[Broadcast, Joystick],
        )
        # Shown as the warehouse's state until the dashboard acknowledges it or the next request comes.
        self.error: str | None = None
        # The request whose hand-over has taken too long.
        self.overdue: Request | None = None
        # Rises when the gripper starts, which blanks our state on the dashboard.
        self.gripper_starts = 0
        self._backlog = backlog
        self._notify = notify
        self._wake = wake
        self._told_at: dict[str, float] = {}
        self._gripper: GripperState | None = None
        self._gripper_heard = False
        self._flooded = 0
        self._connected_at: float | None = None
        self._calibration = CalibrationAnswer()
        # The request since whose ack we have heard all that the gripper said, and nothing of a move.
        self._unanswered: Request | None = None
        # The keys of the requests that were open when messages may have been lost, a greeting among them.
        self._before_a_gap: set[str] = set()

    @property
    def gripper_listens(self) -> bool:
        """An ack that is sent before the gripper is back on the broker is lost for good."""
        if self.problem or self._connected_at is None:
            return False
        waited = time.monotonic() - self._connected_at > REJOIN_SECONDS
        return self._gripper_heard or (waited and self._gripper is None)

    def tell(self, text: str, kind: str = "") -> None:
        now = time.monotonic()
        self._told_at = {told: at for told, at in self._told_at.items() if now - at < REPEAT_SECONDS}
        if (kind or text) not in self._told_at:
            self._told_at[kind or text] = now
            self._notify(text)

    def tell_of_floods(self) -> None:
        """A flood is dropped unread, and the gripper's own messages with it."""
        if (count := self.inbox.dropped["flood"]) > self._flooded:
            self._flooded = count
            self._unanswered = None
            self.tell("the broker floods us with messages; one from the gripper may be lost among them")

    def complain(self, text: str) -> None:
        """Tells the factory as well as the operator."""
        self.error = text
        self.tell(text)
        self._wake()

    def container_is_out(self, request: Request, content: Workpiece | None) -> bool:
        """Sends ack 1 if it is due, and says whether it did. The gripper passes on the workpiece it names."""
        if request.acked or not self.gripper_listens or not self._is_awaited(request):
            return False
        request.acked = True
        self._backlog.save()
        if self.send(Ack(code=Acked.FETCHED, workpiece=Piece.of(content or request.workpiece))):
            self._unanswered = request
        else:
            request.acked = False
            self._backlog.save()
        return request.acked

    def complain_of_delay(self, request: Request) -> None:
        self.overdue = request
        color = request.workpiece.color
        by_hand = "see that the container " + (
            f"holds {color}" if request.operation == "store" else "is empty"
        )
        if request.abandoned:
            cause = f"the gripper's program has ended since it asked to {request}"
            advice = f"{by_hand.capitalize()}, and run `hbw handover`"
        else:
            cause = f"the hand-over to {request} is overdue, so a message may be lost"
            advice = "If the gripper has done it, run `hbw handover`. If it still waits, " + (
                "acknowledge this error on the dashboard"
                if self._may_ack_again(request)
                else f"stop its program, {by_hand}, run `hbw handover`, and start it again"
            )
        self.complain(f"{cause}. {advice}")

    def answer_calibration(self) -> None:
        """Without an answer the gripper would wait for ever."""
        if self._calibration.is_due(time.monotonic()) and self.send(Ack(code=Acked.CALIBRATION_ENDED)):
            self._calibration.settle()

    def on_connection(self) -> None:
        self._gripper_heard, self._unanswered = False, None
        self._before_a_gap = {request.key for request in self._backlog.requests}
        if not self.problem:
            if self._connected_at is not None:
                self.tell("the broker is back; if the gripper waits and no job runs, its request was lost")
            self._connected_at = time.monotonic()
        self._wake()

    def on_trouble(self, kind: str, text: str) -> None:
        self.tell(text, kind)

    def on_delivery(self, delivery: Delivery) -> None:
        super().on_delivery(delivery)
        if delivery.topic in (Command.topic, GripperState.topic) and (
            cause := self.inbox.unreadable.get(delivery.topic)
        ):
            self._unanswered = None
            self.tell(f"the gripper's message on {delivery.topic} cannot be read: {cause}", "unreadable")

    def on_stale(self, received: Received) -> None:
        message = received.message
        if isinstance(message, Broadcast | Joystick):
            # The broker kept the greeting for us, or the gripper has lost its time with its power.
            self.on_message(received._replace(sent=inf))
            return
        self._unanswered = None
        if isinstance(message, Command) and message.code in _HANDOVERS and self._awaiting(message, received):
            # Late, but it says what has happened, and it can only be about this container.
            self._hand_over(message, received)
            self._wake()
            return
        super().on_stale(received)
        if isinstance(message, Command) and message.code <= Do.CALIBRATE:
            offset = self.config.clock_offset_seconds - received.age
            self.tell(
                f"dropped the gripper's code {message.code}: its ts is {age_text(received.age)}. "
                f"If the factory's clock is off, set clock_offset_seconds = {offset:.0f} under [factory]",
                "stale",
            )

    def on_message(self, received: Received) -> None:
        match message := received.message:
            case GripperState():
                self._gripper, self._gripper_heard = message, True
                if self._unanswered and (message.code != Lamp.READY or message.target != "hbw"):
                    self._unanswered = None
                    if self.overdue:
                        # The advice to ask for ack 1 again no longer holds.
                        self.complain_of_delay(self.overdue)
                if message.code == Lamp.OFF:
                    self.gripper_starts += 1
                    self._abandon(received.sent)
            case Broadcast(station="VGR"):
                self._abandon(received.sent)
            case Joystick():
                self._calibration.hear_stick(message, time.monotonic())
                return
            case Command():
                self._gripper_heard, self._unanswered = True, None
                self._obey(message, received)
            case FaultAck():
                self._acknowledged()
        self._wake()

    def _obey(self, command: Command, received: Received) -> None:
        if command.code in _FETCHES:
            self._queue(command, received)
        elif command.code in _HANDOVERS:
            self._hand_over(command, received)
        elif command.code == Do.RESET_STORAGE:
            self.tell(
                "the gripper asked to wipe the stock, and nothing was changed; "
                "if the rack is empty, confirm that with `hbw reconcile --all`"
            )
        elif command.code == Do.CALIBRATE:
            self._calibration.ask(time.monotonic())
            self.tell(
                "the gripper asked to calibrate the warehouse; let go of the joystick and use `hbw calibrate`"
            )
        elif command.code == Do.EXIT:
            self.tell("the gripper's program has exited")
            self._abandon(received.sent)

    def _abandon(self, ended: float) -> None:
        """The gripper has forgotten all that it asked before. A job that has begun must still end."""
        self._calibration.settle()
        requests = self._backlog.requests
        forgotten = [r for r in requests if r.sent <= ended and not (r.handed_over or r.abandoned)]
        for request in forgotten:
            request.abandoned = True
            self.tell(f"the gripper's program has ended since it asked to {request}, so no ack is sent")
        if forgotten:
            requests[1:] = [request for request in requests[1:] if not request.abandoned]
            self._backlog.save()
            if self.overdue:
                self.complain_of_delay(self.overdue)

    def _is_awaited(self, request: Request) -> bool:
        """Whether the gripper that runs now wants this container, which nobody has touched yet."""
        requests = self._backlog.requests
        if len(requests) > 1 and request.key in self._before_a_gap and self._gripper:
            # The vendor's gripper does not ask again while it waits, so we have missed its restart.
            self._abandon(requests[-2].sent)
        if request.abandoned and len(requests) > 1 and str(requests[1]) == str(request):
            successor = requests.pop(1)
            request.workpiece, request.sent, request.abandoned = successor.workpiece, successor.sent, False
        return not request.abandoned

    def _may_ack_again(self, request: Request) -> bool:
        """Idle after a store looks just like waiting. Only the move in between tells them apart."""
        return self._unanswered is request and not request.abandoned and len(self._backlog.requests) == 1

    def _queue(self, command: Command, received: Received) -> None:
        requests, operation = self._backlog.requests, _FETCHES[command.code]
        key = f"factory-{received.digest}"
        workpiece = command.workpiece.workpiece if command.workpiece else None
        if workpiece is None:
            self.complain(f"refused to {operation} a workpiece: the request names no color")
        elif len(requests) >= MAX_REQUESTS:
            self.complain(
                f"refused to {operation} {workpiece.color}: {MAX_REQUESTS} requests are open already"
            )
        elif all(request.key != key for request in requests):
            requests.append(Request(key=key, operation=operation, workpiece=workpiece, sent=received.sent))
            # The first is under way. The others go in the order in which they were sent.
            requests[1:] = sorted(requests[1:], key=lambda request: request.sent)
            self._backlog.save()
            if not self.overdue:
                self.error = None

    def _awaiting(self, command: Command, received: Received) -> Request | None:
        request = next(iter(self._backlog.requests), None)
        if (
            request
            and request.acked
            and not request.abandoned
            and request.operation == _HANDOVERS[command.code]
        ):
            return request if received.sent >= request.sent else None
        return None

    def _hand_over(self, command: Command, received: Received) -> None:
        request = self._awaiting(command, received)
        given = command.workpiece.workpiece if command.workpiece else None
        if request is None:
            self.tell(f"ignored the gripper's code {command.code}: no container waits for it")
        elif request.operation == "store" and given and given.color != request.workpiece.color:
            self.complain(
                f"the gripper asked to {request} but put in {given.color}; "
                f"exchange it for {request.workpiece.color}, then run `hbw handover`"
            )
        elif not request.handed_over:
            request.workpiece, request.handed_over = given or request.workpiece, True
            self._backlog.save()

    def _acknowledged(self) -> None:
        """The button is there for every station's faults, so a press does not say that the gripper waits."""
        self.error = None
        if self.overdue and self._may_ack_again(self.overdue):
            self.overdue.acked = False
            self.overdue = None
        elif self.overdue:
            self.complain_of_delay(self.overdue)
