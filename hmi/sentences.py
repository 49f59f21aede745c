"""The journal's entries as sentences for a person."""

import itertools
from typing import Any

from attestation.client import EventView
from warehouse.accounts import Note

Document = dict[str, Any]

_ORIGINS = {"web": "over the web", "cli": "at the command line"}
_SENDERS = {"lab": "The attack lab", "factory": "The factory"}
_VERBS = {"StoreRequest": "store", "RetrieveRequest": "retrieve"}
_FIXED = {
    "stop": "The attestor stopped, with everything written.",
    "checkpoint": "The attestor saved its state, so that an audit can begin here.",
    "migration": "The journal was brought to a newer format, with all its entries.",
}


def sentence(entry: Document) -> str:
    """The text comes from outside in part, and is not yet `printable`."""
    words = _FIXED.get(entry["kind"]) or _of_a_turn(entry) or _of_the_fail_safe(entry) or _of_the_rest(entry)
    acts = (
        f" For {reason}, the attestor sent {', '.join(map(_event, commands))}."
        for reason, commands in itertools.groupby(entry.get("acts", ()), key=lambda act: act["reason"])
    )
    return words + "".join(acts) + (" Protection was off." if entry.get("unprotected") else "")


def _of_a_turn(entry: Document) -> str | None:
    match entry:
        case {"kind": "input", "event": None}:
            return "A turn began without a request."
        case {"kind": "input", "event": {"event": name, "color": color}} if name in _VERBS:
            return f"{_person(entry['origin'])} asked to {_VERBS[name]} {color}."
        case {"kind": "input"}:
            return f"{_person(entry['origin'])} sent {_event(entry)}."
        case {"kind": "reply"}:
            return f"The controller replied {_event(entry)}."
        case {"kind": "command"}:
            return f"The command {_event(entry)} was passed to the machine."
        case {"kind": "end", "outcome": "done"}:
            return "The turn ended well."
        case {"kind": "end"}:
            return f"The turn failed: {entry['reason']}."
    return None


def _of_the_fail_safe(entry: Document) -> str | None:
    match entry:
        case {"kind": "latch"}:
            lead = (
                "A violation latched the fail-safe"
                if entry["cause"] == "controller"
                else "The fail-safe latched"
            )
            dropped = ", ".join(_event(request, "input") for request in entry.get("dropped", ()))
            return f"{lead}: {entry['reason']}." + (f" It dropped {dropped}." if dropped else "")
        case {"kind": "withheld"}:
            repeats = f" It was tried {entry['count']} times." if entry["count"] > 1 else ""
            return f"A violation was withheld: {entry['reason']}.{repeats}"
        case {"kind": "reset"}:
            return f"{_person(entry.get('who', ''), 'An operator')} reset the fail-safe."
        case {"kind": "note"} if note := Note.read(entry["text"]):
            return _of_a_request(note, _person(entry["who"], "An operator"))
        case {"kind": "note"}:
            return f"{_person(entry['who'], 'An operator')} {entry['text']}."
    return None


def _of_a_request(note: Note, person: str) -> str:
    request = f"request to {note.operation} {note.color}"
    deeds = {"waiting": "queued a", "withdrawn": "withdrew the", "dismissed": "dismissed the"}
    if deed := (deeds | {"asked again": "repeated the"}).get(note.word):
        return f"{person} {deed} {request}."
    return f"The {request} was {note.word}{f': {note.reason}' if note.reason else ''}."


def _of_the_rest(entry: Document) -> str:
    match entry:
        case {"kind": "start"}:
            latched = ", still latched" if entry.get("latch") else ""
            return f"The attestor started with protocol {entry['protocol'][:12]}{latched}."
        case {"kind": "adopt"}:
            return f"The attestor started its model: {entry['reason']}."
        case {"kind": "prune"}:
            return f"The entries before number {entry['first_seq']} were dropped to save space."
        case {"kind": "reading"}:
            values = EventView.model_validate(entry["event"]).arguments.items()
            return f"The sensors read {', '.join(f'{name} = {value}' for name, value in values)}."
        case {"kind": "time"}:
            return "Time passed."
        case {"kind": "safe"}:
            return "The safe action ran."
    return f"An entry of the kind {entry['kind']} was written."


def _event(document: Document, key: str = "event") -> str:
    return str(EventView.model_validate(document[key]))


def _person(origin: str, nobody: str = "A client") -> str:
    way, _, name = origin.partition(":")
    if way in _ORIGINS:
        return f"{f'User {name}' if name else 'An operator'}, {_ORIGINS[way]},"
    return _SENDERS.get(origin) or (f"The client {origin}" if origin else nobody)
