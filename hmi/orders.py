"""Stores and retrieves that were asked over HTTP. The queue is the attestor's; this only waits in it.

A request stays queued while its call to the attestor stays open. That call runs here and not in the
HTTP request, so that a browser's few connections stay free, and a lost one cancels nothing.
"""

import asyncio
from dataclasses import dataclass
from typing import Literal

from pydantic import Field

from attestation.client import TurnView
from attestation.errors import BadInput, Refused, UserError
from hmi.bookkeeper import Bookkeeper
from hmi.hand import FACTORY_ORIGIN
from warehouse.accounts import Account, Note
from warehouse.client import Warehouse
from warehouse.vocabulary import Color, Operation, Value

MAX_REMEMBERED = 256
WITHDRAW_SECONDS = 2.0


class Order(Value):
    key: str
    state: Literal["queued", "running", "done", "failed"] = Field(
        description="`done` with no command in the turn means that the answer was no."
    )
    turn: TurnView | None = Field(default=None, description="From the moment the attestor has begun it.")
    error: str | None = None
    account: Account | None = Field(default=None, description="Follows the workpiece; `state` the turn.")


@dataclass
class _Call:
    request: tuple[Operation, Color]
    task: asyncio.Task[TurnView | UserError]

    @property
    def error(self) -> UserError | None:
        if self.task.cancelled():
            return Refused("the request was withdrawn")
        result = self.task.result() if self.task.done() else None
        return result if isinstance(result, UserError) else None


class Orders:
    def __init__(self, warehouse: Warehouse, bookkeeper: Bookkeeper | None = None) -> None:
        self._warehouse = warehouse
        self._bookkeeper = bookkeeper or Bookkeeper(warehouse.attestor, lambda: None)
        self._calls: dict[str, _Call] = {}

    async def place(self, operation: Operation, color: Color, key: str, origin: str, wait: float) -> Order:
        """Raises if the request gets no turn. Nothing has run then, and the key may be used again."""
        turn = await self._warehouse.attestor.turn(key)
        call = self._calls.get(key)
        is_open = call is not None and not call.task.done()
        if (turn and str(turn.input) != f"{operation.title()}Request {color}") or (
            call and is_open and call.request != (operation, color)
        ):
            raise BadInput("this Idempotency-Key was used for another request; give each request its own")
        if turn and turn.outcome:
            return _of_turn(turn, await self._bookkeeper.find(key))
        if call is None or not is_open:
            call = self._start(operation, color, key, origin)
        order = await self.follow(key, wait)
        assert order
        if order.turn is None and call.error:
            raise call.error
        return order

    async def follow(self, key: str, wait: float) -> Order | None:
        call = self._calls.get(key)
        if call:
            await asyncio.wait([call.task], timeout=wait)
        turn = await self._warehouse.attestor.turn(key)
        if turn and not turn.outcome and wait and not call:
            following = asyncio.create_task(self._warehouse.finished(key))
            await asyncio.wait([following], timeout=wait)
            turn = turn if following.cancel() else following.result()
        account = await self._bookkeeper.find(key)
        if turn:
            return _of_turn(turn, account)
        if call and call.error:
            return Order(key=key, state="failed", error=str(call.error), account=account)
        return Order(key=key, state="queued", account=account) if call else None

    async def ask_again(self, key: str, who: str, wait: float) -> Order:
        account = await self._unserved(key)
        if account.origin == FACTORY_ORIGIN:
            raise Refused("the factory's gripper serves this request, so the factory must order it again")
        order = await self.place(account.operation, account.color, account.key_of_retry, who, wait)
        if account.is_open and order.key != key:
            await Note(key, account.operation, account.color, "asked again").write(
                self._warehouse.attestor, who
            )
        return order

    async def dismiss(self, key: str, who: str) -> None:
        account = await self._unserved(key)
        if account.is_open:
            await Note(key, account.operation, account.color, "dismissed").write(
                self._warehouse.attestor, who
            )

    async def withdraw(self, key: str, who: str = "") -> None:
        attestor, call = self._warehouse.attestor, self._calls.get(key)
        if not await attestor.turn(key):
            if call is None:
                raise Refused("no request with this key waits here; only its sender can withdraw it")
            call.task.cancel()
            # The attestor may begin the turn before it hears of this.
            give_up = asyncio.get_running_loop().time() + WITHDRAW_SECONDS
            while any(waiting.key == key for waiting in (await attestor.status()).queue):
                if asyncio.get_running_loop().time() > give_up:
                    raise Refused("another client waits for a request with the same key")
                await asyncio.sleep(0.02)
        if await attestor.turn(key):
            raise Refused("too late: this request has had its turn")
        if call:
            await Note(key, *call.request, "withdrawn").write(attestor, who)

    def close(self) -> None:
        for call in self._calls.values():
            call.task.cancel()

    async def _unserved(self, key: str) -> Account:
        account = await self._bookkeeper.find(key)
        if account is None or account.state not in ("refused", "not done"):
            raise Refused(f"this request is {account.state if account else 'not known'}")
        return account

    def _start(self, operation: Operation, color: Color, key: str, origin: str) -> _Call:
        ended = [known for known, call in self._calls.items() if call.task.done()]
        for known in ended[:-MAX_REMEMBERED]:
            del self._calls[known]
        task = asyncio.create_task(self._run(operation, color, key, origin))
        call = self._calls[key] = _Call((operation, color), task)
        return call

    async def _run(self, operation: Operation, color: Color, key: str, origin: str) -> TurnView | UserError:
        try:
            await self._warehouse.request(operation, color, key, origin)
            return await self._warehouse.finished(key)
        except UserError as error:
            return error


def _of_turn(turn: TurnView, account: Account | None) -> Order:
    return Order(key=turn.key, state=turn.outcome or "running", turn=turn, error=turn.reason, account=account)
