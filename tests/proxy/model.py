"""What the attestor should do, in as few words as will say it. It shares no code with the proxy."""

from dataclasses import dataclass

from tests.proxy import oven
from tests.proxy.bench import LIMITS

PEER_WAIT_SECONDS = 10


@dataclass
class Ticket:
    """A call, and how it should stand: open, failed, done, or the reply."""

    text: str
    key: str = ""
    outcome: str = "open"

    def end(self, outcome):
        if self.outcome == "open":
            self.outcome = outcome


class Model:
    def __init__(self, record):
        self.record = record
        self.latch = None
        self.is_up = {"controller": True, "driver": True}
        self.queue, self.held, self.resets = [], [], []
        self.request = self.move = self.seconds_left = None
        self.agenda = []
        self.awaits_reply = False
        # The request and the reply of each key that has run.
        self.keys = {}
        self.asked, self.driven = [], []

    def submit(self, ticket):
        self.queue = [waiting for waiting in self.queue if waiting.outcome == "open"]
        if self._is_repeat(ticket):
            return
        if self.latch or len(self.queue) == LIMITS.queue_length:
            ticket.end("failed")
            return
        self.queue.append(ticket)
        if len(self.queue) == 1:
            self._next_turn()

    def reply(self, text):
        if self.latch or text != self.agenda[0]:
            self.trip("controller")
            return
        self.awaits_reply = False
        self.keys[self.request.key] = (self.request.text, text)
        self.request.end(self.agenda.pop(0))
        self._go_on()

    def command(self, ticket):
        if self.latch:
            ticket.end("failed")
            return
        self.held.append(ticket)
        if not self.awaits_reply:
            self._go_on()

    def moved(self, drivers_record):
        """With None for a move that failed."""
        is_good = drivers_record == self.record
        self.move.end("done" if is_good else "failed")
        self.move = None
        if not is_good:
            self.trip("driver")
        if self.latch:
            self.request = None
        else:
            self._go_on()

    def wait(self, seconds):
        if self.seconds_left is not None:
            self.seconds_left -= seconds
            if self.seconds_left < 0 and self.request:
                self.trip("controller")
            elif self.seconds_left < 0:
                self._fail(self.queue)

    def trip(self, cause):
        if self.latch:
            return
        self.latch, self.seconds_left = cause, None
        self._fail(self.queue)
        self._fail(self.held)
        if self.awaits_reply:
            self.keys[self.request.key] = (self.request.text, "done")
            self.request.end("failed")
        self.awaits_reply = False
        if not self.move:
            self.request = None

    def operator_latch(self):
        self._fail(self.resets)
        self.trip("operator")

    def finish_resets(self, drivers_record):
        while self.resets and not (self.latch and self.move):
            if self.latch and self.is_up["driver"] and not drivers_record["ajar"]:
                self.latch, self.record, self.agenda = None, drivers_record, []
            self.resets.pop(0).end("failed" if self.latch else "done")

    def peer_lost(self, name):
        self.is_up[name] = False
        if self.awaits_reply or (name == "driver" and self.request):
            self.trip(name)
        if name == "driver" and self.move:
            self.moved(None)

    def peer_found(self, name, drivers_record):
        self.is_up[name] = True
        if name == "driver" and drivers_record != self.record:
            self.trip("driver")
        if all(self.is_up.values()):
            self._next_turn()

    def restart(self, drivers_record):
        # A turn that has no key and cannot move the machine is forgotten.
        if self.request and (self.request.key or not self.awaits_reply or self.agenda[1:]):
            self.trip("attestor")
        self.queue, self.held, self.resets, self.agenda = [], [], [], []
        self.request = self.move = self.seconds_left = None
        self.awaits_reply = False
        if self.is_up["driver"] and drivers_record != self.record:
            self.trip("driver")

    def _next_turn(self):
        while self.queue and not self.request:
            if not all(self.is_up.values()):
                self.seconds_left = PEER_WAIT_SECONDS
                return
            ticket = self.queue.pop(0)
            if ticket.outcome != "open" or self._is_repeat(ticket):
                continue
            self.agenda = oven.agenda(self.record, ticket.text) or []
            if self.agenda:
                self.request, self.awaits_reply, self.seconds_left = ticket, True, LIMITS.deadline_seconds
                self.asked.append(ticket.text)
            else:
                ticket.end("failed")

    def _go_on(self):
        if self.held and self.agenda[:1] == [self.held[0].text] and not self.move:
            self.move, self.seconds_left = self.held.pop(0), None
            self.driven.append(self.agenda.pop(0))
            self.record = oven.after(self.record, self.move.text)
        if self.held and self.agenda[:1] != [self.held[0].text]:
            self.trip("controller")
        elif self.agenda and not self.move:
            self.seconds_left = LIMITS.deadline_seconds
        elif not self.move:
            self.request = self.seconds_left = None
            self._next_turn()

    def _is_repeat(self, ticket):
        if not ticket.key or ticket.key not in self.keys:
            return False
        text, reply = self.keys[ticket.key]
        ticket.end(reply if text == ticket.text else "failed")
        return True

    def _fail(self, tickets):
        while tickets:
            tickets.pop().end("failed")
