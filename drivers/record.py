"""The physical record: what each bay holds, where the container is, and how the machine is built.

It is one document in one SQLite row, so each change is atomic, and it is on disk before `write` returns.
"""

import contextlib
import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from attestation.disk import sync_folder, write_whole
from attestation.errors import BadInput, Refused, UserError
from attestation.locking import exclusively
from warehouse.driver_status import Fault, Job, Whereabouts
from warehouse.geometry import DEFAULT_CALIBRATION, Calibration, Place, Position
from warehouse.learned import NOTHING, Learned
from warehouse.vocabulary import BAYS, Bay, Content, Value, Workpiece

FORMAT_VERSION = 3
FILE_NAME = "record.sqlite"
# An empty file that says what the record does, and can be seen while a driver has that locked.
_MARK_OF_24V = "24v"
# None is an empty container.
Holding = Workpiece | Literal["unknown"] | None


class WriteFailed(UserError):
    """The record is as it was."""


class State(Value):
    stock: dict[Bay, Holding] = Field(default_factory=lambda: dict.fromkeys(BAYS))
    # False while the stock is only the assumption that a new rack is empty.
    stock_told: bool = False
    # The bay whose container may have left the rack.
    away: Bay | None = None
    container_at: Whereabouts | Literal["unknown"] = "rack"
    # The latest job. One without an outcome was running when this was written.
    job: Job | None = None
    fault: Fault | None = None
    calibration: Calibration = DEFAULT_CALIBRATION
    # For each place that was taught, the position that it had before.
    taught_over: dict[Place, Position] = Field(default_factory=dict)
    learned: Learned = NOTHING
    # The bay whose container was left at the end of the belt on purpose, or on the fork on its way there.
    # Never together with `away`.
    waiting: Bay | None = None
    out_of_use: tuple[Bay, ...] = ()
    # Further bays whose containers may have left the rack. Only a guarded program takes out several.
    also_away: tuple[Bay, ...] = ()

    @model_validator(mode="after")
    def _has_every_bay(self) -> Self:
        if len(self.stock) != len(BAYS):
            raise ValueError("a bay is missing")
        if self.away and self.waiting:
            raise ValueError("two containers have left the rack")
        if self.also_away and not self.away:
            raise ValueError("further containers are away, but no first one")
        return self

    @property
    def bays(self) -> tuple[Content, ...]:
        """What can be vouched for. Anyone may have been at a container that was left away from its bay."""
        away = self.away, *self.also_away
        return tuple("unknown" if bay in away else content_of(self.stock[bay]) for bay in BAYS)

    @property
    def planned_variables(self) -> dict[str, list[Any]]:
        """As the protocol `planned` has them."""
        return {
            "bays": list(self.bays),
            "out": [bay == self.waiting for bay in BAYS],
            "out_of_use": [bay in self.out_of_use for bay in BAYS],
        }


# What a record of each format must have. A field that came later starts with its default.
_FIELDS = {
    1: {"stock", "stock_told", "away", "container_at", "job", "fault", "calibration"},
    2: set(State.model_fields) - {"also_away"},
    FORMAT_VERSION: set(State.model_fields),
}


def is_of_24v(folder: Path) -> bool:
    return (folder / _MARK_OF_24V).exists()


def content_of(holding: Holding) -> Content:
    return holding.color if isinstance(holding, Workpiece) else holding or "empty"


class Record:
    def __init__(self, path: Path, database: sqlite3.Connection, state: State) -> None:
        self._path = path
        self._database = database
        self.state = self.on_disk = state

    @classmethod
    @contextlib.contextmanager
    def open(cls, folder: Path) -> Iterator[Self]:
        """Locks the folder. A record that is damaged or too new is refused and left as it is.

        One of an older format is read as it is, and takes today's format with its first change.
        """
        path = folder / FILE_NAME
        with exclusively(folder, "a driver or a guard"), contextlib.ExitStack() as stack:
            try:
                if not path.exists():
                    _create(path)
                database = stack.enter_context(contextlib.closing(_connect(path)))
                state = _read(path, database)
            except (sqlite3.OperationalError, OSError) as error:
                raise BadInput(f"cannot open {path}: {error}; check the disk") from None
            except sqlite3.Error:
                raise _damaged(path) from None
            yield cls(path, database, state)

    def write(self, **changes: Any) -> None:
        """Replaces fields of the state, on disk first."""
        state = self.state.model_copy(update=changes)
        self.save(state)
        self.state = state

    def save(self, state: State) -> None:
        """Leaves `self.state` alone, so that another thread can do it."""
        database = self._database
        try:
            with database:
                database.execute("BEGIN")
                if _format(database) != FORMAT_VERSION:
                    database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                database.execute("UPDATE record SET state = ?", (state.model_dump_json(),))
        except sqlite3.Error as error:
            raise WriteFailed(f"cannot write {self._path}: {error}; free some space on that disk") from None
        self.on_disk = state

    def require_wiring(self, *, is_24v: bool) -> None:
        if is_24v != (self.state.calibration.wiring == "24v"):
            raise BadInput(
                f"{self._path} belongs to a {9 if is_24v else 24} V machine; choose another --state-dir"
            )

    def replace_stock(self, stock: Mapping[Bay, Workpiece | None]) -> None:
        """For a stopped stack. Bays that are left out stay as they are."""
        if bay := self.state.away or self.state.waiting:
            raise Refused(f"the container of {bay} is away from its bay; run `hbw reconcile` first")
        self.write(stock=self.state.stock | dict(stock), stock_told=True)

    def replace_calibration(self, calibration: Calibration) -> None:
        """For a stopped stack. Someone has been at the machine, so a container that was away is in doubt."""
        state = self.state
        where = "unknown" if state.away and calibration != state.calibration else state.container_at
        if calibration.wiring == "24v":
            write_whole(self._path.with_name(_MARK_OF_24V), "", durable=True)
        self.write(calibration=calibration, taught_over={}, container_at=where)


def _connect(path: Path) -> sqlite3.Connection:
    database = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    # With the exclusive lock, the write-ahead log needs no shared-memory file, and so no space to be read.
    database.execute("PRAGMA locking_mode = EXCLUSIVE")
    return database


def _create(path: Path) -> None:
    """Appears whole or not at all, so that an empty file is always damage and never an empty rack."""
    draft = path.with_suffix(".new")
    for leftover in (*path.parent.glob(f"{draft.name}*"), *path.parent.glob(f"{path.name}-*")):
        leftover.unlink()
    with contextlib.closing(_connect(draft)) as database:
        database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        database.execute("CREATE TABLE record (state TEXT NOT NULL)")
        database.execute("INSERT INTO record VALUES (?)", (State().model_dump_json(),))
        database.execute("PRAGMA journal_mode = WAL")
    draft.rename(path)
    sync_folder(path.parent)


def _format(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def _read(path: Path, database: sqlite3.Connection) -> State:
    version = _format(database)
    if version > FORMAT_VERSION:
        raise BadInput(f"{path} has format {version}, and this hbw reads {FORMAT_VERSION}; upgrade hbw")
    tables = database.execute("SELECT name FROM sqlite_master").fetchall()
    if version not in _FIELDS or tables != [("record",)]:
        raise _damaged(path)
    database.execute("PRAGMA synchronous = FULL")
    # Keeps the log small, so that it soon stops asking the disk for more space.
    database.execute("PRAGMA wal_autocheckpoint = 64")
    try:
        ((document,),) = database.execute("SELECT state FROM record").fetchall()
        state = State.model_validate_json(document)
    except (ValidationError, ValueError):
        raise _damaged(path) from None
    if state.model_fields_set != _FIELDS[version]:
        raise _damaged(path)
    return state


def _damaged(path: Path) -> BadInput:
    return BadInput(
        f"{path} is damaged, and the driver will not guess the stock\n"
        "Restore it, or move it away and enter the stock with `hbw reconcile --all`."
    )
