"""Where the factory's messages arrive. It queues requests and notes hand-overs, and calls nobody.

It holds no way to the attestor or the driver, so no message can clear a latch or change the stock.
"""

import time
from collections.abc import Callable

from hmi.factory.backlog import MAX_REQUESTS, Backlog, Request
from warehouse.config.factory import FactoryConfig
from warehouse.factory.inbox import Received
from warehouse.factory.link import Link, age_text
from warehouse.vendor.messages import Ack, Acked, Command, Do, FaultAck, GripperState
from warehouse.vocabulary import Operation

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
        super().__init__(config, "gateway", [Command, FaultAck, GripperState], keep_session=True)
        # Shown as the warehouse's state until the dashboard acknowledges it or the next request comes.
        self.error: str | None = None
        # The request whose hand-over has taken too long.
        self.overdue: Request | None = None
        self._backlog = backlog
        self._notify = notify
        self._wake = wake
        self._told_at: dict[str, float] = {}
        self._gripper: GripperState | None = None
        self._gripper_heard = False
        self._flooded = 0
        self._connected_at: float | None = None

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
            self.tell("the broker floods us with messages; one from the gripper may be lost among them")

    def complain(self, text: str) -> None:
        """Tells the factory as well as the operator."""
        self.error = text
        self.tell(text)
        self._wake()

    def on_connection(self) -> None:
        self._gripper_heard = False
        if not self.problem:
            if self._connected_at is not None:
                self.tell("the broker is back; if the gripper waits and no job runs, its request was lost")
            self._connected_at = time.monotonic()
        self._wake()

    def on_trouble(self, kind: str, text: str) -> None:
        self.tell(text, kind)

    def on_stale(self, received: Received) -> None:
        message = received.message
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
            case Command():
                self._gripper_heard = True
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
            # Without this the gripper would wait for ever.
            self.send(Ack(code=Acked.CALIBRATION_ENDED))
            self.tell("the gripper asked to calibrate the warehouse; use `hbw calibrate`")
        elif command.code == Do.EXIT:
            self.tell("the gripper's program has exited")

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
        if request and request.acked and request.operation == _HANDOVERS[command.code]:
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
        """For an overdue hand-over this asks for ack 1 again, unless the gripper is seen to have moved on."""
        self.error = None
        still_waits = len(self._backlog.requests) == 1 and (
            not self._gripper or self._gripper.target == "hbw"
        )
        if self.overdue and still_waits:
            self.overdue.acked = False
            self.overdue = None
