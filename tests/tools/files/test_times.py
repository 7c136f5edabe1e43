"""Every way of writing a time gives the same instants."""

from datetime import UTC, datetime

import erfa
import numpy as np
import pytest
from telemetry_files import START, imported, moments, rates, stamps, table

from starloop.tools.api import InputError
from starloop.tools.files import times

T = np.arange(40) * 0.5
# In 2024, TAI is 37 s ahead of UTC, GPS 18 s, and TT 69.184 s.
UNIX = START.timestamp() + T
GPS = (START - datetime(1980, 1, 6, tzinfo=UTC)).total_seconds() + 18 + T
J2000 = (START - datetime(2000, 1, 1, 12, tzinfo=UTC)).total_seconds() + 69.184 + T


def read(folder, header, cells, *options):
    text = table(f"{header},wx_rad_s,wy_rad_s,wz_rad_s", cells, rates(T[: len(cells)]))
    return imported(folder, *(f"data.gyro.{option}" for option in options), gyro=text)


FORMS = {
    "ISO with Z": ("time", stamps(T, "%Y-%m-%dT%H:%M:%S.%fZ")),
    "ISO with a zone": ("time", stamps(T + 19_800, "%Y-%m-%d %H:%M:%S.%f+05:30")),
    "a zone in the header": ("Time (UTC-8)", stamps(T - 28_800)),
    "compact ISO": ("time", stamps(T, "%Y%m%dT%H%M%S.%f")),
    "day of the year": ("time", stamps(T, "%Y-%jT%H:%M:%S.%f")),
    "day of the year with colons": ("scet", stamps(T, "%Y:%j:%H:%M:%S.%f")),
    "STK's": ("Time (UTCG)", stamps(T, "%d %b %Y %H:%M:%S.%f")),
    "German": ("Zeit", stamps(T, "%d.%m.%Y %H:%M:%S.%f")),
    "American": ("time", stamps(T, "%m/%d/%Y %I:%M:%S.%f %p")),
    "date and time apart": ("date,time", stamps(T, "%Y-%m-%d,%H:%M:%S.%f")),
    "six columns": ("year,month,day,hour,minute,second", stamps(T, "%Y,%m,%d,%H,%M,%S.%f")),
    "year, day and clock": ("Year,DOY,Time", stamps(T, "%Y,%j,%H:%M:%S.%f")),
    "year, day and seconds": ("year,day_of_year,sec", [f"2024,44,{36_000 + t}" for t in T]),
    "date and seconds": ("date,seconds_of_day", [f"2024-02-13,{36_000 + t}" for t in T]),
    "times of day": ("time", stamps(T, "%H:%M:%S.%f"), "start=2024-02-13"),
    "TAI by the header": ("time_tai", stamps(T + 37)),
    "GPS by the header": ("gps_time", stamps(T + 18)),
    "GPS by a comment": ("# Time scale: GPS\ntime", stamps(T + 18)),
    "TT in the cells": ("time", stamps(T + 69.184, "%Y-%m-%dT%H:%M:%S.%f TT")),
    "TT by option": ("time", stamps(T + 69.184), "time_scale=TT"),
    "Unix": ("unix_time", UNIX),
    "Unix, unnamed": ("timestamp", UNIX),
    "Unix in ms": ("Time", (UNIX * 1000).astype(int)),
    "Unix in ns": ("time", (UNIX * 2).astype(int) * 500_000_000),
    "seconds and nanoseconds": ("sec,nanosec", [f"{int(s)},{int(s % 1 * 1e9)}" for s in UNIX]),
    "GPS seconds": ("gps_seconds", GPS),
    "GPS week": ("gps_week,tow", [f"{int(s // 604_800)},{s % 604_800}" for s in GPS]),
    "J2000 seconds": ("j2000_s", J2000.round(3)),
    "J2000 by option": ("time", J2000.round(3), "time_format=j2000"),
    "MJD": ("mjd", [f"60353.{round((36_000 + t) / 86_400 * 1e15)}" for t in T]),
    "from a start in the header": ("seconds since 2024-02-13 10:00:00", T),
    "from a start in a comment": ("# Start: 2024-02-13T10:00:18 GPS\ntime [s]", T),
    "from a start by option": ("t_ms", T * 1000 + 60_000, "start=2024-02-13T09:59:00"),
    "with an offset": ("time", stamps(T + 3), "time_offset_s=-3"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_instants(tmp_path, form):
    result = read(tmp_path, *FORMS[form])
    assert result.epoch == "2024-02-13T10:00:00Z"
    np.testing.assert_allclose(result.gyro.t, T, rtol=0, atol=1e-9)


def test_utc_is_assumed_with_a_note_only_where_no_scale_is_stated(tmp_path):
    (note,) = read(tmp_path, "time", stamps(T)).gyro.assumed
    assert note.startswith("UTC, as no time scale is stated")
    assert not read(tmp_path, "time_utc", stamps(T)).gyro.assumed


def test_an_option_that_contradicts_the_header_wins_with_a_warning(tmp_path):
    result = read(tmp_path, "gps_time", stamps(T + 37), "time_scale=tai")
    np.testing.assert_array_equal(result.gyro.t, T)
    assert "marked GPS, but are read as TAI" in result.gyro.warnings[0]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("utc", [f"2016-12-31T23:59:{s}" for s in (58, 59, 60)] + ["2017-01-01T00:00:00"]),
        ("utc", [f"2016-366T23:59:{s}.0" for s in (58, 59, 60)] + ["2017-001T00:00:00.0"]),
        ("year,doy,sod", ["2016,366,86398", "2016,366,86399", "2016,366,86400", "2017,1,0"]),
        ("tai", [f"2017-01-01T00:00:{s}" for s in range(34, 38)]),
        ("gps_seconds", range(1_167_264_015, 1_167_264_019)),
    ],
)
def test_t_is_continuous_across_a_leap_second(tmp_path, header, cells):
    result = read(tmp_path, header, cells)
    assert result.epoch == "2016-12-31T23:59:58Z"
    assert result.gyro.columns["t"].tolist() == [0, 1, 2, 3]


def test_gps_seconds_far_in_the_future_are_doubted(tmp_path):
    assert "years in the future" in read(tmp_path, "gps_time", GPS + 2e9).gyro.warnings[0]


def test_times_without_a_date_take_the_default_epoch_with_a_note(tmp_path):
    result = read(tmp_path, "t_s", T + 7)
    np.testing.assert_array_equal(result.gyro.columns["t"], T + 7)
    assert result.gyro.assumed[0].startswith(f"t = 0 is {result.epoch}")


def test_unix_time_leaves_the_leap_second_out(tmp_path):
    result = read(tmp_path, "unix", range(1_483_228_798, 1_483_228_802))
    assert result.gyro.columns["t"].tolist() == [0, 1, 3, 4]


@pytest.mark.parametrize(
    ("header", "cells", "cause"),
    [
        ("time", stamps(T, "01/02/%Y %H:%M:%S.%f"), "day or month first.*date_order=dmy"),
        ("time", J2000, "may count from 1970, 1980, 2000 or a start.*time_format=unix"),
        ("time", T * 1000, "its times have no unit.*time_unit=ms"),
        ("time", 45_335 + T / 86_400, "may be days.*time_format=excel"),
        ("time", stamps(T, "%H:%M:%S.%f"), "without a date.*data.gyro.start="),
        ("time", stamps(T, "%M:%S.%f"), "is not a number, or a date and time"),
        ("Local time", stamps(T), "is a local time.*time_offset_s"),
    ],
)
def test_an_ambiguous_time_names_the_option(tmp_path, header, cells, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, header, cells)


def test_elapsed_times_beside_dates_need_their_start(tmp_path):
    files = {
        "gyro": table("t,wx_rad_s,wy_rad_s,wz_rad_s", T, rates(T)),
        "sun": table("time,x,y,z", stamps(T + 5), rates(T)),
    }
    with pytest.raises(InputError, match="count from a start that is not stated"):
        imported(tmp_path, **files)
    result = imported(tmp_path, f"epoch={moments([0])[0].isoformat()}", **files)
    np.testing.assert_array_equal([result.gyro.t, result.sun.t], [T, T + 5])


def test_utc_agrees_with_erfa_around_every_leap_second():
    for year, month, _ in (row for row in erfa.leap_seconds.get().tolist() if row[0] > 1972):
        midnight = times.to_instant(times.label_of(f"{year}-{month:02}-01"), "utc")
        instants = midnight + np.arange(-9, 9) * 250_000_000
        days, rest = np.divmod(instants, times.DAY)
        dates = erfa.d2dtf("UTC", 3, *erfa.taiutc(2_440_587.5 + days, rest / times.DAY))
        expected = [
            "{}-{:02}-{:02}T{:02}:{:02}:{:02}.{:03}000000".format(*day, *clock)
            for *day, clock in zip(*dates, strict=True)
        ]
        assert times.utc_texts(instants) == expected
