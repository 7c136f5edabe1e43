"""The stated limits, and the import command's care for the user's files."""

import json
import os

import numpy as np
import pytest
from harness import starloop
from telemetry_files import SCENARIO, imported, rates, stamps, table

from starloop.tools import progress
from starloop.tools.api import InputError, read_topic
from starloop.tools.files import series

T = np.arange(40) * 0.5
GYRO = table("time,wx_rad_s,wy_rad_s,wz_rad_s", stamps(T), rates(T))
ENTITIES = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
TOO_MUCH = {
    "a long line": (GYRO + "1," * 2**20, "line 42: is longer than the limit of 1 MiB"),
    "one endless line": ("x" * 2**21, "line 1: is too long"),
    "a long cell": (f"{GYRO}1,2,3,{'4' * 200_000}\n", "line 42: .*limit of 128 KiB"),
    "many columns": (table("", T[:3], np.ones((3, 5000))), "5001 columns; the limit is 4096"),
    "deep JSON": ('{"a":' * 17 + "1" + "}" * 17, "line 1: is nested more than 16 deep"),
    "very deep JSON": ('{"a":' + "[" * 100_000, "line 1: is nested more than 16 deep"),
    "deep XML": ("<a>" * 100_000, "line 1: is nested more than 32 deep"),
    "long XML text": ("<aem version='2.0'>" + "x" * 2**21, "over the limit of 1 MiB"),
    "XML entities": (f'<!DOCTYPE aem [<!ENTITY e0 "x">{ENTITIES}]><aem>&e9;</aem>', "entities"),
}


@pytest.mark.parametrize("case", TOO_MUCH)
def test_a_file_over_a_limit_is_refused(tmp_path, case):
    text, cause = TOO_MUCH[case]
    with pytest.raises(InputError, match=cause):
        imported(tmp_path, gyro=text)


def test_a_huge_file_is_refused_unread(tmp_path):
    path = tmp_path / "sparse.csv"
    path.write_text(GYRO)
    os.truncate(path, 4 * 1024**3 + 1)
    with pytest.raises(InputError, match="larger than the limit of 4 GiB"):
        imported(tmp_path, gyro=path)
    path.unlink()


def test_too_many_rows_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(series, "MAX_ROWS", 39)
    with pytest.raises(InputError, match="more than the limit of 39 rows"):
        imported(tmp_path, gyro=GYRO)


def test_a_long_import_shows_progress(tmp_path, monkeypatch):
    shown = []
    monkeypatch.setattr(progress, "_LOG_PERIOD_S", 0)
    monkeypatch.setattr(progress.log, "info", lambda what, progress: shown.append((what, progress)))
    t = np.arange(30_000) * 0.5
    imported(tmp_path, gyro=table("t,wx_rad_s,wy_rad_s,wz_rad_s", t, rates(t)))
    for job in "reading gyro.dat", "writing imported.mcap":
        percent = [int(done[:-1]) for what, done in shown if what == job]
        assert len(set(percent)) >= 3 and percent == sorted(percent)


def test_the_command_reports_and_overwrites_nothing(tmp_path):
    (tmp_path / "mission.toml").write_text(SCENARIO)
    (tmp_path / "gyro.csv").write_text(GYRO + "oops\n")
    (tmp_path / "bad.csv").write_text("no,table\n")

    def run(data, *more, status=0):
        args = "import", "mission.toml", "--data", data, "--out", "a.mcap", *more
        return starloop(*args, status=status, cwd=tmp_path)

    printed = run("gyro=gyro.csv").stdout
    assert "gyro/gyro: 40 messages from gyro.csv" in printed
    assert "skipped  1 row, without the table's 4 cells: line 42" in printed
    assert "tracker/st: no --data, so it stays empty" in printed
    assert "--force" in run("gyro=gyro.csv", status=2).stderr
    assert "did you mean 'gyro'" in run("giro=gyro.csv", status=2).stderr
    assert "bad.csv" in run("gyro=bad.csv", "--force", status=2).stderr
    assert "also an input" in run("gyro=a.mcap", "--force", status=2).stderr
    assert len(read_topic(tmp_path / "a.mcap", "gyro/gyro")["t"]) == 40
    result = json.loads(run("gyro=gyro.csv", "--force", "--json", "--duration", 5).stdout)
    assert result["data"]["gyro"]["messages"] == 11
    assert len(list(tmp_path.iterdir())) == 4
