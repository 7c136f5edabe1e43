"""numpy's reading of plain numbers agrees with the reading of a cell at a time."""

import random

import numpy as np
import pytest

from starloop.fsw.scenario.data import DataFile
from starloop.tools.files.importing.loading import read_series
from starloop.tools.files.reading.text import delimited

NAMES = ["time_s", "wx_rad_s", "wy_rad_s", "wz_rad_s", "valid"]
TIMES = {
    "elapsed": lambda n: f"{n / 100:.2f}",
    "finer than a nanosecond": lambda n: f"{n / 100 + 5e-10:.10f}",
    "with an exponent": lambda n: f"{n / 7:.15e}",
    "after a year": lambda n: f"{31_000_000 + n}.123456789",
    "unix": lambda n: f"{1_700_000_000 + n}.123456789",
}
FLAWS = [
    "",
    "# a note",
    "{0}{s}1{s}2",
    "{0}{s}1e{s}2{s}3{s}1",
    "{0}{s}1e999{s}2{s}3{s}1",
    "{header}",
]


@pytest.mark.parametrize("separator", [",", ", ", ";", "\t", "  "])
@pytest.mark.parametrize("time", TIMES)
def test_both_ways_give_the_same_series_and_report(tmp_path, monkeypatch, separator, time):
    rng, header, lines = random.Random(separator + time), separator.join(NAMES), []
    for n in range(1, 900):
        forms = rng.choices(["{:.3f}", "{:+.9e}", "{!r}", "{:.0f}", "{:.2E}"], k=3)
        cells = [TIMES[time](n), *(form.format(rng.gauss(0, 1)) for form in forms), "01"[n % 9 > 0]]
        lines.append(separator.join(cells))
        if n % 140 == 0:
            lines[-1] = FLAWS[n // 140 - 1].format(cells[0], s=separator, header=header)
    path = tmp_path / "gyro.csv"
    path.write_text("\n".join(["# notes", header, *lines]))
    monkeypatch.setattr("starloop.tools.files.reading.input_file.BLOCK_BYTES", 2048)
    spec = DataFile(time_format="unix" if time == "unix" else "elapsed")

    chunks, plain = [], delimited._plain_chunk
    monkeypatch.setattr(
        delimited, "_plain_chunk", lambda *a: chunks.append(plain(*a)) or chunks[-1]
    )
    fast = read_series("gyro", path, spec=spec)
    monkeypatch.setattr(delimited, "_plain_chunk", lambda *_: None)
    slow = read_series("gyro", path, spec=spec)
    assert sum(map(bool, chunks)) >= 3 and None in chunks and len(fast) > 890
    np.testing.assert_equal(
        (fast.ns, fast.lines, fast.columns), (slow.ns, slow.lines, slow.columns)
    )
    assert fast.report.as_dict() == slow.report.as_dict()
