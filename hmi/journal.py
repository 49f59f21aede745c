"""Search and export of the attestor's journal. The work is done here, a page at a time, not there."""

import asyncio
import csv
import io
import re
from collections.abc import AsyncIterator, Iterable
from datetime import UTC, datetime
from typing import Any

from pydantic import Field

from attestation.client import AttestorClient, EventView
from attestation.errors import Refused, UserError, printable
from hmi.sentences import sentence
from warehouse.vocabulary import Value

PAGE_ENTRIES = 200
MAX_SEARCHED = 5_000
MAX_EXPORTED = 200_000
MAX_READERS = 32
# Between pages the attestor's one thread, and ours, are free for turns and for the stop.
PAUSE_SECONDS = 0.005
COLUMNS = ("seq", "time", "kind", "turn", "text", "hash")
# Where a spreadsheet would see a formula: at the start of a cell, also if it splits lines at semicolons.
_FORMULA = re.compile(r"""(^|;)(?=[\s"]*[-=+@\uff0d\uff1d\uff0b\uff20])""")


class Entry(Value):
    seq: int
    time: float
    kind: str = Field(description="start, adopt, input, reply, command, end, latch, reset, note and more")
    turn: int | None
    text: str = Field(description="The bare facts, with the request's key.")
    hash: str
    sentence: str = Field(default="", description="The same for a person. The wording may change.")
    routine: bool = Field(default=False, description="A reading of the sensors that set nothing off.")


class Found(Value):
    entries: list[Entry] = Field(description="Newest first.")
    next: int | None = Field(description="Pass it as `before` to go on. Null at the journal's start.")


class Journal:
    def __init__(self, attestor: AttestorClient) -> None:
        self._attestor = attestor
        # However many people search, the attestor serves one page at a time.
        self._reading = asyncio.Lock()
        self._readers = 0

    async def search(self, query: str, before: int, limit: int) -> Found:
        """Entries in which each word of `query` occurs, among the `MAX_SEARCHED` ahead of `before`."""
        words = query.casefold().split()
        entries: list[Entry] = []
        for _ in range(MAX_SEARCHED // PAGE_ENTRIES):
            page = await self._page(before)
            for entry in page:
                before = entry.seq
                if _matches(entry, words):
                    if len(entries) == limit:
                        return Found(entries=entries, next=entries[-1].seq)
                    entries.append(entry)
            if len(page) < PAGE_ENTRIES:
                return Found(entries=entries, next=None)
        return Found(entries=entries, next=before)

    async def export(
        self,
        query: str,
        before: int,
        as_sentences: bool = False,
        *,
        as_dates: bool = False,
        delimiter: str = ",",
    ) -> AsyncIterator[str]:
        # The byte-order mark tells Excel that this is UTF-8.
        yield "\ufeff" + _csv([COLUMNS], delimiter)
        words = query.casefold().split()
        cause = f"an export covers {MAX_EXPORTED} entries"
        try:
            for _ in range(MAX_EXPORTED // PAGE_ENTRIES):
                page = await self._page(before)
                yield _csv(
                    (_row(entry, as_sentences, as_dates) for entry in page if _matches(entry, words)),
                    delimiter,
                )
                if len(page) < PAGE_ENTRIES:
                    return
                before = page[-1].seq
        except UserError as error:
            cause = printable(str(error))
        yield _csv(
            [("", "", "incomplete", "", as_text(f"export the rest with before={before}: {cause}"), "")],
            delimiter,
        )

    async def _page(self, before: int) -> list[Entry]:
        if self._readers >= MAX_READERS:
            raise Refused("too many searches are running; try again in a moment")
        self._readers += 1
        try:
            async with self._reading:
                documents = await self._attestor.journal(before, PAGE_ENTRIES)
                await asyncio.sleep(PAUSE_SECONDS)
        finally:
            self._readers -= 1
        return [_entry(document) for document in documents]


def as_text(cell: str) -> str:
    return _FORMULA.sub(r"\1'", cell)


def _matches(entry: Entry, words: list[str]) -> bool:
    """`#12` finds turn 12 and no other."""
    text = f"{entry.kind} {entry.text} {entry.sentence}".casefold()
    return all(word == f"#{entry.turn}" or word in text for word in words)


def _entry(document: dict[str, Any]) -> Entry:
    known = {name: document.get(name) for name in COLUMNS}
    is_routine = document["kind"] == "reading" and not document.get("acts")
    words = {"text": printable(_describe(document), 1000), "sentence": printable(sentence(document), 1000)}
    return Entry.model_validate(known | words | {"routine": is_routine})


def _describe(document: dict[str, Any]) -> str:
    parts = [document.get("outcome"), document.get("reason"), document.get("text")]
    if document["kind"] == "start":
        parts.append(f"the attestor started with protocol {document['protocol'][:12]}")
    if "event" in document:
        parts.append(str(EventView.model_validate(document["event"])) if document["event"] else "no request")
    parts += [f"{name} {document[name]}" for name in ("cause", "who", "origin", "key") if document.get(name)]
    if document.get("unprotected"):
        parts.append("UNPROTECTED")
    return ", ".join(filter(None, parts))


def _row(entry: Entry, as_sentence: bool, as_date: bool) -> tuple[object, ...]:
    moment = datetime.fromtimestamp(entry.time, UTC)
    time = f"{moment:%Y-%m-%d %H:%M:%S}" if as_date else moment.isoformat(timespec="milliseconds")
    text = as_text(entry.sentence if as_sentence else entry.text)
    # A hash of digits and one "e" would pass for a number.
    return entry.seq, time, entry.kind, entry.turn, text, f"sha256:{entry.hash}"


def _csv(rows: Iterable[Iterable[object]], delimiter: str = ",") -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=csv.QUOTE_ALL).writerows(rows)
    return text.getvalue()
