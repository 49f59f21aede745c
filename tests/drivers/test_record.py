import contextlib
import json
import shutil
import sqlite3

import pytest

from attestation.errors import BadInput, Refused
from drivers.record import FILE_NAME, Record
from tests.release.conftest import V1
from warehouse.geometry import Calibration, Position
from warehouse.learned import NOTHING
from warehouse.vocabulary import Workpiece

RED = Workpiece(color="red", id="'); DROP TABLE record; --")


def test_stock_and_calibration_are_kept(tmp_path):
    calibration = Calibration.from_grid((770, 1380, 1990), (85, 450, 860), Position(25, 715))
    with Record.open(tmp_path) as record:
        record.replace_stock({"B1": RED})
        record.replace_calibration(calibration)
    with Record.open(tmp_path) as record:
        assert (record.state.stock["B1"], record.state.calibration) == (RED, calibration)
        assert record.state.bays == ("empty", "red", *["empty"] * 7)


def test_the_stock_is_not_replaced_under_a_container_that_is_away(tmp_path):
    with Record.open(tmp_path) as record:
        record.write(away="C1")
        with pytest.raises(Refused, match="reconcile"):
            record.replace_stock({"C1": RED})


def test_one_driver_at_a_time(tmp_path):
    with Record.open(tmp_path), pytest.raises(BadInput, match="already running"), Record.open(tmp_path):
        pass


def sql(statement):
    def damage(path):
        with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as database:
            database.execute(statement)

    return damage


@pytest.mark.parametrize(
    "damage, reason",
    [
        (sql("PRAGMA user_version = 4"), "has format 4"),
        (sql("DELETE FROM record"), "damaged"),
        (sql("UPDATE record SET state = json_remove(state, '$.learned')"), "damaged"),
        (sql("UPDATE record SET state = '{}'"), "damaged"),
        (sql("UPDATE record SET state = json_remove(state, '$.stock.B2')"), "damaged"),
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
        (lambda path: path.write_text("not a database" * 100), "damaged"),
    ],
)
def test_a_record_that_cannot_be_trusted_is_refused_and_left_alone(tmp_path, damage, reason):
    with Record.open(tmp_path) as record:
        record.replace_stock({"B1": RED})
    damage(tmp_path / FILE_NAME)
    before = (tmp_path / FILE_NAME).read_bytes()
    with pytest.raises(BadInput, match=reason), Record.open(tmp_path):
        pass
    assert (tmp_path / FILE_NAME).read_bytes() == before


def test_format_1_opens_unchanged_and_takes_todays_format_whole_with_its_first_change(tmp_path):
    def stored():
        with contextlib.closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
            (version,), (state,) = (database.execute(query).fetchone() for query in queries)
            return version, json.loads(state)

    queries = "PRAGMA user_version", "SELECT state FROM record"
    shutil.copy(V1 / "interrupted" / "driver" / FILE_NAME, tmp_path)
    version, before = stored()
    with Record.open(tmp_path) as record:
        assert (record.state.away, record.state.learned) == ("B1", NOTHING)
    assert stored() == (1, before)
    with Record.open(tmp_path) as record:
        record.write()
    version, after = stored()
    job = before.pop("job")
    assert (version, before.pop("calibration")["positions"]) == (3, after["calibration"]["positions"])
    assert before.items() <= after.items()
    assert job.items() <= after["job"].items()
    with Record.open(tmp_path) as record:
        assert record.state.stock["C1"].id == "0411"
