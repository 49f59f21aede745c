"""What a client and a controller may call. A role is an endpoint: who connects there has that role."""

import functools
import json
from collections.abc import Callable
from typing import Any

from attestation import codec
from attestation.errors import BadInput, printable
from attestation.journal.records import Turn
from attestation.kernel.turns import Request
from attestation.language.types import Enum, Record
from attestation.proxy.core import Core
from attestation.proxy.messages import Call, Procedure, Shape, Unimplemented
from attestation.proxy.procedures import OPERATOR, SUBMIT
from attestation.proxy.sessions import Answer

MAX_KEY_LENGTH = 200
MAX_ORIGIN_LENGTH = 100


class _NotOffered(BadInput):
    pass


class _Waiter:
    """Answers a protocol method: an input with the reply, a command with nothing."""

    __slots__ = ("_answer", "_results")

    def __init__(self, answer: Answer, results: Shape) -> None:
        self._answer = answer
        self._results = results

    @property
    def is_waiting(self) -> bool:
        return self._answer.is_awaited

    def succeed(self, turn: Turn) -> None:
        self._answer.give_recurring(self._results, turn.reply)

    def fail(self, reason: str) -> None:
        self._answer.fail(reason)


class _Submitter(_Waiter):
    """Answers `submit` with the whole turn."""

    def __init__(self, answer: Answer, describe: Callable[[Turn], Any]) -> None:
        super().__init__(answer, SUBMIT.results)
        self._describe = describe

    def succeed(self, turn: Turn) -> None:
        self._answer.give(self._results, self._describe(turn))


class Requests:
    """Inputs, and nothing else. A client is trusted, so its mistake is refused and latches nothing."""

    def __init__(self, core: Core, *, accept_foreign_ids: bool = True) -> None:
        self._core = core
        procedures = core.procedures
        self._inputs = {procedure.ordinal: procedure for procedure in procedures.inputs.values()}
        # A client may have the same structs in a schema of its own, and so another interface id. Only an
        # input with a struct argument has enough of a layout to tell it from a call of some other service.
        self._known_by_shape = {
            procedures.inputs[name].ordinal
            for name, declared in core.protocol.inputs.items()
            if accept_foreign_ids and any(isinstance(one.type, Enum | Record) for one in declared.parameters)
        }
        others = (SUBMIT, procedures.observe, procedures.state, *OPERATOR.values())
        self._other_interfaces = {procedure.interface for procedure in others}

    def serve(self, call: Call, answer: Answer) -> None:
        try:
            request = (
                self._submission(call, answer) if is_call_of(call, SUBMIT) else self._input(call, answer)
            )
        except _NotOffered as error:
            answer.fail(Unimplemented(f"bad request: {error}"))
        except (ValueError, BadInput, RecursionError) as error:
            answer.fail(f"bad request: {error}")
        else:
            self._core.referee.request(request)

    def _input(self, call: Call, answer: Answer) -> Request:
        procedure = self._inputs.get(call.ordinal)
        if procedure is None or call.interface in self._other_interfaces:
            raise _NotOffered("this endpoint takes the protocol's inputs only")
        if call.interface != procedure.interface and not (
            call.ordinal in self._known_by_shape and call.params.is_exactly(procedure)
        ):
            raise _NotOffered("an unknown interface; build the client from `hbw generate capnp`")
        return Request(call.params.read(procedure.params), _Waiter(answer, procedure.results))

    def _submission(self, call: Call, answer: Answer) -> Request:
        params = call.params.read(SUBMIT.params)
        event = codec.event_from_json(self._core.protocol, json.loads(params["event"]))
        if event.name not in self._core.procedures.inputs:
            raise BadInput(f"{event} is not an input")
        if len(params["key"]) > MAX_KEY_LENGTH:
            raise BadInput(f"a key has at most {MAX_KEY_LENGTH} characters")
        waiter = _Submitter(answer, self._core.recorder.documents.turn)
        return Request(event, waiter, params["key"], printable(params["origin"], MAX_ORIGIN_LENGTH))


class Commands:
    """Commands, and reading the state. Any other call is a violation."""

    def __init__(self, core: Core) -> None:
        self._core = core
        commands = core.procedures.commands.values()
        self._commands = {(procedure.interface, procedure.ordinal): procedure for procedure in commands}
        # A controller may ask for a large state a thousand times a second.
        self._as_json = functools.lru_cache(1)(lambda state: json.dumps(core.recorder.documents.state(state)))

    def serve(self, call: Call, answer: Answer) -> None:
        core = self._core
        if procedure := self._commands.get((call.interface, call.ordinal)):
            self._command(procedure, call, answer)
        elif is_call_of(call, core.procedures.state):
            answer.give(core.procedures.state_text, self._as_json(core.referee.state.variables))
        else:
            method = f"method {call.ordinal} of interface {call.interface:#x}"
            self._violation(answer, Unimplemented(f"the controller called {method}, which is not a command"))

    def _command(self, procedure: Procedure, call: Call, answer: Answer) -> None:
        referee = self._core.referee
        if referee.latch:
            # Unread: large arguments take long to read, and nothing else would limit how often they come.
            answer.fail(f"the fail-safe is latched: {referee.latch.reason}")
            return
        try:
            event = call.params.read(procedure.params)
        except ValueError as error:
            self._violation(answer, f"the controller sent a malformed command: {error}")
        else:
            referee.command(event, _Waiter(answer, procedure.results))

    def _violation(self, answer: Answer, reason: str) -> None:
        self._core.referee.trip("controller", str(reason))
        answer.fail(reason)


def is_call_of(call: Call, procedure: Procedure) -> bool:
    return call.interface == procedure.interface and call.ordinal == procedure.ordinal
