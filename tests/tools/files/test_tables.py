"""Each ordinary way of saving a table gives the clean file's messages, or names what is unclear."""

import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from telemetry_files import body, imported, rates, stamps, table, tracker

from starloop.tools.api import InputError

T = np.arange(40) * 0.5
HEADER = "time,wx [°/s],wy [°/s],wz [°/s]"
DEG_PER_S = np.degrees(rates(T)).round(6)
CLEAN = table(HEADER, stamps(T), DEG_PER_S, "{:.6f}")
ROWS = CLEAN.splitlines()[1:]


def gyro(header=HEADER, cell="{:.6f}", separator=",", values=DEG_PER_S):
    return table(header, stamps(T), values, cell, separator)


def lines(*some):
    return "\n".join(some) + "\n"


def replaced(changes):
    """The clean file with other text on some lines."""
    return lines(*(changes.get(n, line) for n, line in enumerate(CLEAN.splitlines(), 1)))


def records(make):
    return lines(*(json.dumps(make(*pair)) for pair in zip(stamps(T), DEG_PER_S, strict=True)))


EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "doubled carriage returns": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "spaces, also in the time": CLEAN.replace(",", " ").replace("T10", " 10"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "decimal commas in Unicode text": EUROPEAN.replace(";", "\t").encode("utf-16"),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "a separator line": "sep=;\n" + EUROPEAN,
    "a title": "Gyro, pass 12, rev. B\nExported on 2024-02-14 by the ground system\n\n" + CLEAN,
    "a title padded with cells": "Gyro pass 12,,,\n,,,\n" + CLEAN + ",,,\n,,,\n",
    "comments": lines("# a, b, c, d", HEADER, *ROWS[:9], "# gap?", "", *ROWS[9:], "% end"),
    "many comments": "# a note\n" * 1500 + CLEAN,
    "settings with numbers": "Rate,2,Hz,\nRange,100,200,300\n" + CLEAN,
    "a header in a comment": "# " + CLEAN,
    "two files joined": lines(HEADER, *ROWS[:9], HEADER, *ROWS[9:]),
    "a separator at each line's end": CLEAN.replace("\n", ",\n"),
    "an index column": lines(f",{HEADER}", *(f"{n},{row}" for n, row in enumerate(ROWS))),
    "a last row of totals": CLEAN + "Mean,0.1,0.2,0.3\n",
    "newest first": lines(HEADER, *ROWS[::-1]),
    "each row twice": lines(HEADER, *ROWS, *ROWS),
    "capitals": CLEAN.upper(),
    "a row of units": gyro("time,wx,wy,wz\nUTC,deg/s,deg/s,deg/s"),
    "a unit above the table": gyro("# Units: deg/s\ntime,wx,wy,wz"),
    "units in the cells": gyro('"Time","X","Y","Z"', "{:.6f} °/s"),
    "saved twice in two encodings": gyro("time,x,y,z", "{:.6f} °/s").encode().decode("cp1252"),
    "units in cells between spaces": gyro("time x y z", "{:.6f} deg/s", " "),
    "units as suffixes": gyro("time,gyro_x_dps,gyro_y_dps,gyro_z_dps"),
    "camel case": gyro("TimeStamp,RateXDegPerSec,RateYDegPerSec,RateZDegPerSec"),
    "roll, pitch and yaw": gyro("time,Roll rate (deg/s),Pitch rate (deg/s),Yaw rate (deg/s)"),
    "axes in another order": gyro("time,wz_dps,wx_dps,wy_dps", values=DEG_PER_S[:, [2, 0, 1]]),
    "a unit for each axis": gyro("time,x_deg_h,y_deg_s,z_deg_s", values=DEG_PER_S * [3600, 1, 1]),
    "among other sensors": gyro(
        "time,acc_x,acc_y,acc_z,gyro_x_dps,gyro_y_dps,gyro_z_dps,mag_x,mag_y,mag_z",
        values=np.c_[DEG_PER_S + 1, DEG_PER_S, DEG_PER_S + 2],
    ),
    "Fortran exponents": gyro(cell="{:.9E}").replace("E", "D"),
    "typeset minus signs": CLEAN.replace(",-", ",−"),
    "JSON Lines": records(lambda t, w: {"time": t, "rate_deg_s": list(w)}),
    "nested JSON Lines": records(
        lambda t, w: {"header": {"stamp": t}, "gyro_dps": dict(zip("xyz", w, strict=True))}
    ),
}


@pytest.mark.parametrize("way", SAVED)
def test_it_reads_as_the_clean_file(tmp_path, way):
    read = imported(tmp_path, gyro=SAVED[way]).gyro
    np.testing.assert_array_equal(read.t, T)
    np.testing.assert_allclose(read.columns["rate"], np.radians(DEG_PER_S), rtol=1e-12)
    np.testing.assert_array_equal(read.columns["dt"], 0.5)
    assert not read.warnings
    assert any("Windows-1252" in note for note in read.assumed) == (way == "cp1252")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        (HEADER, "no rows of data"),
        (b"PK\x03\x04" + bytes(100), "packed with zip, but cut short"),
        (bytes(range(256)) * 8, "not a text file"),
        (CLEAN.replace(".", ","), "line 1: .*commas cannot both separate cells and mark decimals"),
        (replaced({7: '"' + ROWS[5]}), "line 7: has a quote that is not closed"),
        (replaced({9: "time,wz [°/s],wy [°/s],wx [°/s]"}), "line 9: is a second, different header"),
        (gyro("time,wx,wy,wz"), "does not state its unit.*--set data.gyro.unit=rad/s"),
        (gyro("time,wx [m/s],wy [m/s],wz [m/s]"), "the unit 'm/s' .* is not known"),
        (gyro("time,one,two,three"), r"no three axes .*columns.values=\[2,3,4\]"),
        (
            gyro("time,a_wx,a_wy,a_wz,b_wx,b_wy,b_wz", values=np.c_[DEG_PER_S, DEG_PER_S]),
            "several sets of values",
        ),
        (
            table("time\tx_deg_h\ty_deg_h\tz_deg_h", stamps(T), [["1,234"] * 3] * 40, "{}", "\t"),
            "line 2: .*'1,234' may mark decimals or thousands.*data.gyro.decimal",
        ),
        (table(HEADER, stamps(T, "%Y-%m-%d %H:%M"), DEG_PER_S), "with all their digits"),
        (json.dumps([{"time": 0, "x": 1}] * 5, indent=1)[:-9], "is JSON, but cut short"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_is_unclear_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"gyro.dat: .*{cause}"):
        imported(tmp_path, gyro=text)
    assert not list(tmp_path.glob("*.mcap"))


def test_bad_rows_are_skipped_by_line_and_leave_the_others_alone(tmp_path):
    time = ["", "", *stamps(T)]
    text = replaced(
        {
            4: f"{time[4]},NaN,NaN,NaN",
            7: f"{time[7]},0.1,,0.3",
            10: f"{time[10]},#DIV/0!,0.2,0.3",
            13: f"{time[13]},0,0,0",
            16: f"{time[16]},-9999,-9999,-9999",
            19: f"{time[19]},0.1",
            22: "2024-02-30T10:00:00,0.1,0.2,0.3",
            25: ROWS[22],
            28: "1970-01-01T00:00:00,0.1,0.2,0.3",
        }
    )
    read = imported(tmp_path, gyro=text).gyro
    assert read.skipped == {
        "a value is missing": [4, 7, 10],
        "all zeros": [13],
        "a fill value, or one out of range": [16],
        "without the table's 4 cells": [19],
        "no readable time": [22],
        "a repeated time stamp": [25],
        "a time far from all others": [28],
    }
    kept = np.delete(np.arange(40), np.arange(2, 27, 3))
    np.testing.assert_array_equal(read.t, T[kept])
    np.testing.assert_allclose(read.columns["rate"], np.radians(DEG_PER_S[kept]), rtol=1e-12)


@pytest.mark.parametrize("cell", ["", "NaN"])
def test_a_sensor_may_be_silent_for_a_long_time_at_first(tmp_path, cell):
    silence = table(HEADER, stamps(np.arange(-2000, 0) * 0.5), [[cell] * 3] * 2000)
    np.testing.assert_array_equal(imported(tmp_path, gyro=silence + lines(*ROWS)).gyro.t, T)


def test_a_number_cut_short_by_the_end_of_the_file_is_not_read(tmp_path):
    assert imported(tmp_path, gyro=CLEAN[:-6]).gyro.skipped == {
        "cut short by the end of the file": [41]
    }


@pytest.mark.parametrize(
    ("column", "good", "bad", "options"),
    [
        ("valid", "1", "0", []),
        ("Is Valid", "TRUE", "FALSE", []),
        ("valid", "WAHR", "FALSCH", []),
        ("invalid", "0", "1", []),
        ("status", "OK", "FAIL", []),
        ("attitude_quality", "VALIDATT", "NOATT", []),
        ("mode", "4", "2", ["data.st.columns.valid=mode", "data.st.valid_values=[4, 5]"]),
    ],
)
def test_a_validity_column_marks_messages(tmp_path, column, good, bad, options):
    rows = [[*q, good] for q in tracker(T).tolist()]
    rows[3], rows[4] = [0, 0, 0, 0, bad], ["", "", "", "", bad]
    text = table(f"time,qx,qy,qz,qw,{column}", stamps(T), np.array(rows, dtype=object))
    read = imported(tmp_path, *options, st=text).st
    assert np.flatnonzero(~read.columns["valid"]).tolist() == [3, 4]
    np.testing.assert_array_equal(read.t, T)


def test_the_scenario_names_columns_and_a_code_page(tmp_path):
    text = gyro("Время,Крен,Тангаж,Курс").encode("cp1251")
    options = ["encoding=cp1251", "unit=deg/s", 'columns.values=["Курс", "Крен", 3]']
    read = imported(tmp_path, *(f"data.gyro.{option}" for option in options), gyro=text).gyro
    np.testing.assert_allclose(read.columns["rate"], np.radians(DEG_PER_S[:, [2, 0, 1]]))


@pytest.mark.parametrize(
    ("header", "size"),
    [("Bx [nT],By [nT],Bz [nT]", 1e-9), ("mx_µT,my_µT,mz_µT", 1e-6), ("mag_x,mag_y,mag_z", 1e-4)],
)
def test_a_magnetometer_gives_tesla(tmp_path, header, size):
    field = body(T).inv().apply([2e-5, -1e-5, 3e-5])
    read = imported(tmp_path, mag=table(f"utc,{header}", stamps(T), field / size)).mag
    np.testing.assert_allclose(read.columns["obs"], field, rtol=1e-12)
    assert bool(read.assumed) == (size == 1e-4)


def test_a_sun_sensor_gives_unit_vectors_and_nothing_in_eclipse(tmp_path):
    seen = body(T).inv().apply([0.6, 0, 0.8])
    values = np.c_[7 * seen * (T >= 1)[:, None], np.tile([3, 0, 4], (40, 1))]
    text = table("time,sun_x,sun_y,sun_z,ref_x,ref_y,ref_z", stamps(T), values)
    result = imported(tmp_path, sun=text)
    assert result.sun.skipped == {"all zeros": [2, 3]}
    np.testing.assert_allclose(result.sun.columns["obs"], seen[2:], atol=1e-15)
    np.testing.assert_allclose(result.sun.columns["ref"], [[0.6, 0, 0.8]] * 38)
    assert result.empty == ["gyro", "st", "mag"]


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(["clean", "decimal commas", "spaces", "units in the cells", "JSON Lines"]),
    st.lists(st.tuples(st.floats(0, 1), st.text('09eT-:.,;"{[ \t\n\0°', max_size=4)), max_size=4),
)
def test_a_damaged_file_is_imported_in_order_or_refused(tmp_path_factory, way, edits):
    text = SAVED[way]
    for place, new in edits:
        at = int(place**3 * len(text))  # mostly near the header, which decides the most
        text = text[:at] + new + text[at + 1 :]
    try:
        read = imported(tmp_path_factory.mktemp("damaged"), gyro=text).gyro
    except InputError as error:
        assert "gyro.dat: " in str(error)
    else:
        assert (np.diff(read.columns["t"]) > 0).all()
        assert np.isfinite(read.columns["rate"]).all()
