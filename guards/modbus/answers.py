"""Ties each answer on a serial line to its request. No I/O.

RTU frames carry no number, so an answer that comes late looks like the answer to the next request of its
shape. But a unit answers in order. So each unit has a queue of the requests that it has not answered, and an
answer is taken for the oldest one that it fits. It is used only if that is the request which now waits. A
request that an older one could be mistaken for is held back, until the answer to a read of another kind has
shown that the older one is over.
"""

from collections import defaultdict, deque

from guards.modbus import pdus
from guards.modbus.pdus import Request
from guards.modbus.points import Span, Table

# No unit answers this late. Without a limit, the queue of one that is switched off would grow for ever.
FORGET_SECONDS = 60.0


class Owed:
    def __init__(self) -> None:
        self._queues: defaultdict[int, deque[tuple[Request, float]]] = defaultdict(deque)

    def probe_before(self, request: Request, now: float) -> Request | None:
        """What must be answered first, if anything. To read a bit is harmless, and an exception will do."""
        queue = self._queues[request.unit]
        while queue and now - queue[0][1] > FORGET_SECONDS:
            queue.popleft()
        if not any(pdus.have_like_answers(request, older) for older, _ in queue):
            return None
        table = Table.COIL if request.function == Table.DISCRETE_INPUT else Table.DISCRETE_INPUT
        return pdus.reading(Span(table, 0, 1, request.unit))

    def asked(self, request: Request, now: float) -> None:
        self._queues[request.unit].append((request, now))

    def answers_the_latest(self, unit: int, answer: bytes) -> bool | None:
        """None if it fits no request at all."""
        queue = self._queues.get(unit, deque())
        for position, (request, _) in enumerate(queue, 1):
            if pdus.is_answer(answer, request):
                for _ in range(position):
                    queue.popleft()
                return not queue
        return None
