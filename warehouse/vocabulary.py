"""Colors, bays and workpieces, as every process names them."""

from typing import Annotated, Literal, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, Field

from attestation.errors import BadInput, printable

T = TypeVar("T", bound=str)

Color = Literal["red", "white", "blue"]
Content = Literal["empty", "red", "white", "blue", "unknown"]
Operation = Literal["store", "retrieve"]
WorkpieceState = Literal["raw", "processed", "rejected"]
# The letter is the row from the top, the digit the column from the conveyor. This is the order in
# which the vendor's program searches, so the protocol's lowest-numbered bay is also its choice.
Bay = Literal["C1", "B1", "A1", "C2", "B2", "A2", "C3", "B3", "A3"]

COLORS: tuple[Color, ...] = get_args(Color)
BAYS: tuple[Bay, ...] = get_args(Bay)
MAX_WORKPIECE_ID_LENGTH = 64


class Value(BaseModel):
    model_config = ConfigDict(frozen=True)


class Workpiece(Value):
    color: Color
    # The NFC tag, if anyone has read it. Outside text.
    id: Annotated[str, Field(max_length=MAX_WORKPIECE_ID_LENGTH)] = ""
    state: WorkpieceState = "raw"


def choose(text: str, choices: tuple[T, ...], what: str) -> T:
    """The choice that `text` names, in any letter case."""
    for choice in choices:
        if choice.casefold() == text.strip().casefold():
            return choice
    raise BadInput(f"unknown {what} '{printable(text, 40)}'; use {', '.join(choices[:-1])} or {choices[-1]}")


def workpiece_of(content: str) -> Workpiece | None:
    """One with no tag for a color, and None for "empty"."""
    chosen = choose(content, ("empty", *COLORS), "content")
    return None if chosen == "empty" else Workpiece(color=choose(chosen, COLORS, "color"))
