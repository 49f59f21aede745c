"""The attestor's peers, as raw sockets. Each act returns when the attestor has finished with it."""

import contextlib
import itertools
import json
import socket
from dataclasses import dataclass

from tests.proxy import frames, oven


class Connection:
    def __init__(self, sock, settle):
        self.is_open = True
        self.is_reading = True
        self.abort_reason = None
        self._socket = sock
        self._settle = settle
        sock.setblocking(False)

    def write(self, data):
        with contextlib.suppress(OSError):
            self._socket.sendall(data)

    def send(self, *parts):
        self.write(b"".join(parts))
        self._settle()

    def close(self):
        self.is_open = False
        self._socket.close()

    def hang_up(self):
        self.close()
        self._settle()

    def receive(self):
        data = b""
        while self.is_open and self.is_reading:
            try:
                chunk = self._socket.recv(2**16)
            except BlockingIOError:
                break
            except ConnectionResetError:
                chunk = b""
            data += chunk
            if not chunk:
                self.close()
        received = frames.read(data)
        for kind, body in received:
            if kind == "abort":
                self.abort_reason = body.reason
        return [(kind, body) for kind, body in received if kind != "abort"]


@dataclass
class Question:
    number: int
    method: frames.Method
    results: dict | None = None
    error: str | None = None

    @property
    def is_open(self):
        return self.results is None and self.error is None

    @property
    def reply(self):
        return self.results and self.results["v"].title()

    @property
    def json(self):
        (text,) = self.results.values()
        return json.loads(text)


class Client(Connection):
    """Of any endpoint that the attestor listens on."""

    def __init__(self, sock, settle):
        super().__init__(sock, settle)
        self._numbers = itertools.count(1)
        self._open = {}

    def prepare(self, method, params=None):
        """A question, and the frame that asks it."""
        question = Question(next(self._numbers), method)
        self._open[question.number] = question
        return question, frames.call(question.number, method, params)

    def ask(self, method, params=None):
        question, frame = self.prepare(method, params)
        self.send(frame)
        return question

    def call(self, name, **params):
        return self.ask(frames.METHODS[name], params)

    def say(self, text):
        return self.ask(*frames.method_and_params(text))

    def submit(self, text, key="", origin=""):
        event = dict(zip(("event", "dough"), text.split(), strict=False))
        return self.call("submit", event=json.dumps(event), key=key, origin=origin)

    def cancel(self, question):
        self.send(frames.finish(question.number))

    def poll(self):
        for kind, body in self.receive():
            assert kind == "return"
            question = self._open.pop(body.answerId)
            if body.which() == "results":
                question.results = body.results.content.as_struct(question.method.results).to_dict()
            else:
                question.error = body.exception.reason if body.which() == "exception" else str(body.which())
        return False


class Server:
    """A peer that the attestor dials. While it is not up, it leaves the attestor waiting."""

    def __init__(self, path, settle, methods):
        self.is_up = True
        self.connection = None
        self.connections = 0
        self._settle = settle
        self._methods = {(method.interface, method.ordinal): method for method in methods.values()}
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(str(path))
        self._listener.listen()
        self._listener.setblocking(False)
        self._calls = []

    def start(self):
        self.is_up = True
        self._settle(0.1)

    def stop(self):
        self.is_up = False
        self.connection.hang_up()

    def close(self):
        self._listener.close()
        if self.connection:
            self.connection.close()

    def poll(self):
        """Whether anything happened."""
        if not (self.connection and self.connection.is_open):
            self._calls = []
            return self.is_up and self._accept()
        received = self.connection.receive()
        for kind, body in received:
            if kind == "bootstrap":
                self.connection.write(frames.capability(body.questionId))
            elif kind == "call":
                method = self._methods[body.interfaceId, body.methodId]
                self._calls.append(Question(body.questionId, method))
                self._called(method, body.params.content.as_struct(method.params).to_dict())
        return bool(received) or not self.connection.is_open

    def _accept(self):
        try:
            self.connection = Connection(self._listener.accept()[0], self._settle)
        except BlockingIOError:
            return False
        self.connections += 1
        return True


class Controller(Server):
    def __init__(self, path, settle):
        super().__init__(path, settle, frames.METHODS)
        self.asked = []

    def reply_frame(self, reply):
        question = self._calls.pop()
        value = reply.lower() if isinstance(reply, str) else reply
        return frames.results(question.number, question.method, {"v": value})

    def reply(self, reply):
        """By name, or by number."""
        self.connection.send(self.reply_frame(reply))

    def fail(self, reason):
        self.connection.send(frames.answer(self._calls.pop().number, exception={"reason": reason}))

    def _called(self, method, params):
        self.asked.append(frames.spelled(method, params))


class Driver(Server):
    """Obeys everything. A move lasts until `finish`."""

    def __init__(self, path, settle):
        super().__init__(path, settle, frames.DRIVER_METHODS)
        self.record = {"ajar": False, "loaves": 0}
        self.problem = ""
        self.unprotected = False
        self.answers_observe = True
        self.commands = []

    def open_calls(self, *names):
        return [question for question in self._calls if question.method.name in names]

    def finish(self, **report):
        self.record = oven.after(self.record, self.commands[-1])
        self.report(self.commands[-1].split()[0].lower(), **report)

    def report(self, name, **report):
        self._answer(name, **report)
        self._settle()

    def poll(self):
        is_moving = len(self._calls) > len(self.open_calls("observe", "watch"))
        if self.answers_observe and self.open_calls("observe") and not is_moving:
            self._answer("observe")
            return True
        return super().poll()

    def _answer(self, name, error=None, **report):
        question = self.open_calls(name)[0]
        self._calls.remove(question)
        own = {"state": json.dumps(self.record), "problem": self.problem, "unprotected": self.unprotected}
        if error:
            self.connection.write(frames.answer(question.number, exception={"reason": error}))
        else:
            self.connection.write(frames.results(question.number, question.method, own | report))

    def _called(self, method, params):
        if method.name not in ("observe", "watch"):
            self.commands.append(frames.spelled(method, params))
