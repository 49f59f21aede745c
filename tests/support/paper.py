"""The six example traces of Amorim, Kann, Taylor and Joneckis, with their verdicts."""

from typing import NamedTuple

CONTENTS = {".": "empty", "r": "red", "w": "white", "b": "blue"}


class Trace(NamedTuple):
    name: str
    bays: list
    events: list
    first_rejected_index: int | None
    final_bays: list


def rack(letters):
    """`rack("wb.......")` is white, blue and seven empty bays."""
    return [CONTENTS[letter] for letter in letters]


def events(text):
    """`events("StoreRequest red, NotFull")` is those two lines of a trace, as dicts."""
    return [dict(zip(("event", "color"), words.split(), strict=False)) for words in text.split(",")]


def _attack(name, bays, text, first_rejected_index):
    return Trace(name, rack(bays), events(text), first_rejected_index, rack(bays))


TRACES = [
    Trace(
        "four valid turns",
        rack("wb.wrr..."),
        events(
            "StoreRequest red, NotFull, Store red, RetrieveRequest blue, HasColor, Retrieve blue,"
            "RetrieveRequest white, HasColor, Retrieve white, StoreRequest red, NotFull, Store red"
        ),
        None,
        rack("r.rwrr..."),
    ),
    _attack("store wrong color", "wb.wrr...", "StoreRequest red, NotFull, Store blue", 2),
    _attack("store with full", "wbwwrrrbb", "StoreRequest red, NotFull, Store red", 1),
    _attack("command mismatch", "wb.wrr...", "StoreRequest red, HasColor, Retrieve red", 1),
    _attack("response mismatch", "wb.wrr...", "RetrieveRequest red, NotFull, Retrieve red", 1),
    _attack("retrieve with no color", "wb.wbb...", "RetrieveRequest red, HasColor, Retrieve red", 1),
]
