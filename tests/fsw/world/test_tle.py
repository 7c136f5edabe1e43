"""Two-line element sets as people paste them, and the dates for which the models hold."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from harness import starloop
from sgp4.io import fix_checksum
from skyfield.api import EarthSatellite, load

from starloop.bus.errors import InputError
from starloop.bus.recording import Header, Recorder, Recording
from starloop.fsw.scenario import parse_scenario
from starloop.fsw.world.ephemeris import Ephemeris
from starloop.fsw.world.validity import date_warnings
from starloop.tools.files.recordings.origin import recorded_scenario

ONE = fix_checksum("1 90210U 22050C   24060.25000000  .00090000  00000-0  28000-2 0  999")
TWO = fix_checksum("2 90210  51.6000 200.0000 0008000  40.0000 320.0000 15.40000000 2000")
EPOCH = datetime(2024, 2, 29, 6, tzinfo=UTC)
SENSORS = {"sensors": {"sun": {"type": "sun"}}}


def scenario(tle=None, **keys):
    return parse_scenario({**SENSORS, "orbit": {"tle": tle or [ONE, TWO]}, **keys})


@pytest.mark.parametrize(
    "pasted",
    [
        [ONE, TWO],
        [line.replace(" ", "\xa0") for line in (ONE, TWO)],
        [ONE.replace("-", "−").replace("  ", "\u2007\u202f"), f"\u200b{TWO} \r"],
        ["TESTSAT 1", ONE, TWO],
        f"0 TESTSAT\n  {ONE}\n  {TWO}\n",
        [ONE[:68], TWO[:68]],
    ],
    ids=["plain", "no-break spaces", "typeset", "with a name", "one text", "no checksums"],
)
def test_the_run_starts_at_the_tles_epoch_where_skyfield_has_the_spacecraft(pasted):
    run, t = scenario(pasted), np.array([0.0, 500.0, 7000.0])
    assert run.start == EPOCH and not date_warnings(run)
    when = load.timescale(builtin=True).from_datetimes([EPOCH + timedelta(seconds=s) for s in t])
    expected = EarthSatellite(ONE, TWO).at(when).position.m.T
    np.testing.assert_allclose(Ephemeris(run).sample(t)[:, :3], expected, rtol=0, atol=5)


def test_any_one_wrong_digit_is_refused():
    for number, line in enumerate((ONE, TWO)):
        for column in (column for column, char in enumerate(line) if char.isdigit()):
            lines = [ONE, TWO]
            lines[number] = f"{line[:column]}{(int(line[column]) + 3) % 10}{line[column + 1 :]}"
            with pytest.raises(InputError, match=r"orbit\.tle: "):
                scenario(lines)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([ONE, TWO.replace("51.6", "52.6")], f"line 2: .*end it with {(int(TWO[-1]) + 1) % 10}"),
        ([ONE, fix_checksum(TWO.replace("90210", "90211"))], "two objects, 90210 and 90211"),
        ([" ".join(ONE.split()), TWO], "line 1: it has 63 characters, not 69"),
        ([ONE, TWO.replace("200.0", "2O0.0")], "line 2: the right ascension .* columns 18 to 25"),
        ([ONE.replace("  ", "\t", 1), TWO], r"column 16 has the character '\\t'"),
        ([fix_checksum(ONE.replace("24060", "24460")), TWO], "no such day"),
        ([TWO, ONE], "begin 1 and 2"),
        ([ONE], "the two lines"),
        ([1, 2], "of type string"),
    ],
)
def test_a_damaged_tle_is_refused_with_the_cause(lines, cause):
    with pytest.raises(InputError, match=cause):
        scenario(lines)


@pytest.mark.parametrize("days", [-3000, 300, 500, 700, 1000, 1500, 3000, 9000])
def test_a_date_that_the_tle_cannot_reach_is_refused_with_both_dates(days):
    epoch = EPOCH + timedelta(days)
    with pytest.raises(InputError, match=f"{epoch:%Y-%m-%d}.*2024-02-29.*--set epoch=2024-02-29"):
        Ephemeris(scenario(epoch=epoch))


def test_a_high_orbit_without_drag_lasts_for_years():
    one = fix_checksum(ONE.replace("28000-2", "00000-0"))
    two = fix_checksum(TWO.replace("15.40000000", " 1.00270000"))
    (row,) = Ephemeris(scenario([one, two], epoch=EPOCH + timedelta(1500))).sample(np.zeros(1))
    assert np.linalg.norm(row[:3]) == pytest.approx(42_164e3, rel=0.005)


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        ({"epoch": "2024-03-30T06:00:00Z"}, "starts on 2024-03-30, 30 days after"),
        ({"epoch": "2024-01-30T06:00:00Z"}, "30 days before the TLE's epoch 2024-02-29"),
        ({"duration_s": 20 * 86_400}, "ends on 2024-03-20, 20 days after"),
        ({"orbit": {}, "epoch": "2029-12-31T23:59:00Z"}, "IGRF-14 ends on 2030-01-01"),
    ],
)
def test_a_model_used_beyond_its_dates_is_warned_of(keys, text):
    (warning,) = date_warnings(scenario(**keys))
    assert text in warning


def test_the_command_warns_once():
    tle = f"orbit.tle={json.dumps([ONE, TWO])}"
    done = starloop("simulate", "--duration=1", "--set", tle, "--set", "epoch=2024-03-30", "--json")
    assert done.stderr.count("days after the TLE's epoch") == 1
    assert "days after the TLE's epoch" in json.loads(done.stdout)["warnings"][0]


@pytest.mark.parametrize(
    ("lines", "kept"),
    [
        ([ONE, TWO], [ONE, TWO]),
        ([ONE, TWO.replace("90210", "90211")], [ONE[:68], TWO[:68]]),
        (["not", "elements"], None),
    ],
)
def test_a_recording_of_the_first_release_keeps_its_epoch_and_opens(tmp_path, lines, kept):
    epoch = datetime(2026, 3, 20, 12, tzinfo=UTC)
    tables = json.dumps({**SENSORS, "orbit": {"tle": lines}})
    Recorder(tmp_path / "old.mcap", Header(tables, 1, int(epoch.timestamp()) * 10**9)).close()
    found = recorded_scenario(Recording(tmp_path / "old.mcap"))
    assert (found.start, found.orbit.tle) == (epoch, kept)
