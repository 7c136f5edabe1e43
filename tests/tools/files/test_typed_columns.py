"""Binary columns keep their type, and give what the same values give as text."""

from decimal import Decimal

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from telemetry_files import rates, table, tracker
from telemetry_formats import GENERAL, TYPED, write

from starloop.bus.errors import InputError
from starloop.fsw.scenario.data import DataFile
from starloop.tools.files.importing.loading import read_series
from starloop.tools.files.reading.columns.time_reader import nanoseconds
from starloop.tools.files.reading.numbers import NumberColumn
from starloop.tools.files.times import DAY, NO_TIME, SECOND

BINARY = [
    form
    for form in (*GENERAL, *TYPED)
    if form[:3] in ["Par", "HDF", "FIT", "Exc", "MAT", "ULo", "ROS"]
]


@pytest.mark.parametrize(
    ("size", "first", "origin"),
    [
        (SECOND, -50, 0),
        (SECOND, 3e6, 0),
        (SECOND, 1.7e9, 0),
        (SECOND, 7.6e8, 946_728_000 * SECOND),
        (10**6, 1.7e12, 0),
        (10**3, 1.7e15, 0),
        (1, 2e16, 0),
        (1, 1.7e18, 0),
        (DAY, 60_353, -40_587 * DAY),
        (DAY, 2_460_353, -2_440_587 * DAY - DAY // 2),
    ],
)
def test_a_float_gives_the_nanoseconds_of_its_shortest_decimal(size, first, origin):
    counts = first + np.random.default_rng(1).uniform(0, max(100, first / 1e4), 3000)
    rounded = [float(f"{count:.{5 + row % 13}g}") for row, count in enumerate(counts)]
    counts = np.r_[counts, rounded, first + np.arange(2048) / 2048]
    expected = [round(Decimal(repr(count)) * size) + origin for count in counts.tolist()]
    assert nanoseconds(counts, size, origin).tolist() == expected


def test_integers_stay_exact_and_what_cannot_be_a_time_is_none():
    counts = np.ma.array([1_707_818_400_123_456_789, 2**64 - 1, 5], np.uint64, mask=[0, 0, 1])
    assert nanoseconds(counts, 1).tolist() == [1_707_818_400_123_456_789, NO_TIME, NO_TIME]
    assert nanoseconds(np.array([np.nan, np.inf, -1e300]), SECOND).tolist() == [NO_TIME] * 3


@pytest.mark.parametrize("form", BINARY)
def test_only_the_first_rows_of_a_binary_file_are_looked_at_as_text(form, tmp_path, monkeypatch):
    t, parse = np.arange(150) * 0.1, NumberColumn.parse

    def sample_only(self, cells, lines):
        assert len(cells) <= 100
        return parse(self, cells, lines)

    monkeypatch.setattr(NumberColumn, "parse", sample_only)
    series = read_series("truth", write(form, tmp_path / "data", t, tracker(t), rates(t)))
    np.testing.assert_allclose(series["values"], tracker(t), rtol=1e-15)


def test_gaps_in_binary_columns_are_those_of_text(tmp_path):
    rows = [[1_707_818_400_000 + 100 * n, n / 7, 1.234, n, int(n != 2)] for n in range(9)]
    rows[3][0] = rows[4][1] = rows[5][3] = rows[6][4] = None
    header = ["unix_ms", "wx_deg_s", "wy_deg_s", "wz_deg_s", "valid"]
    pq.write_table(pa.table([*map(list, zip(*rows, strict=True))], header), tmp_path / "parquet")
    rows[4][1] = "n/a"
    book = openpyxl.Workbook()
    for row in [header, *rows[:7], ["# a note", 1, 2, 3, 4], [], header, *rows[7:]]:
        book.active.append(row)
    book.save(tmp_path / "excel")
    cells = [["" if cell is None else cell for cell in row] for row in rows]
    (tmp_path / "csv").write_text(
        table(",".join(header), *zip(*((r[0], r[1:]) for r in cells), strict=True))
    )
    expected = read_series("gyro", tmp_path / "csv")
    assert expected["valid"].tolist() == [True, True, False, False, True, True]
    for form in "parquet", "excel":
        # A decimal comma is for the cells of text, and must not make 1234 of 1.234.
        series = read_series("gyro", tmp_path / form, spec=DataFile(decimal=","))
        np.testing.assert_equal((series.ns, series["valid"]), (expected.ns, expected["valid"]))
        np.testing.assert_allclose(series["values"], expected["values"], rtol=1e-15)
        assert series.report.skipped.keys() >= expected.report.skipped.keys()


@pytest.mark.parametrize("year", [2001, 2060])
def test_what_a_time_counts_from_does_not_depend_on_today(year, tmp_path, monkeypatch):
    monkeypatch.setattr("time.time_ns", lambda: (year - 1970) * 365 * DAY)
    monkeypatch.setattr("time.time", lambda: (year - 1970) * 365 * 86_400.0)
    t, path = np.arange(9.0), tmp_path / "gyro.csv"
    path.write_text(table("time,wx,wy,wz", 1_707_818_400 + t, rates(t)))
    assert read_series("gyro", path).ns[0] == (1_707_818_400 + 37) * SECOND
    path.write_text(table("time,wx,wy,wz", 1_391_853_618 + t, rates(t)))
    with pytest.raises(InputError, match="may count from"):
        read_series("gyro", path)
