"""FITS tables, with the time keywords of the FITS standard 4.0, section 9, and of OGIP."""

from collections import ChainMap, Counter
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import partial
from typing import Any, Final

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from starloop.tools.files.reading.arrays import Meaning, Variable, table_of, variable_of
from starloop.tools.files.reading.input_file import InputFile
from starloop.tools.files.reading.names import parse_name, word_set, words_of
from starloop.tools.files.reading.table import Table, TableEntry
from starloop.tools.files.reading.units import parse_unit
from starloop.tools.files.report import Report, quoted
from starloop.tools.files.series import check_size
from starloop.tools.files.times import DAY, SCALES

_JD_OF_MJD_0: Final = Decimal("2400000.5")
_MJD_OF_1970: Final = 40_587
_OLD_SCALES: Final = {"tdt": "tt", "et": "tt", "iat": "tai", "gmt": "utc"}
# Where no column is called TIME, as in Fermi's spacecraft files.
_OTHER_TIMES: Final = ("MET", "SCLK_UTC", "START", "TSTART")
# A column of such a name has a count or a scale of its own.
_OWN_COUNTS: Final = word_set("unix gps mjd jd utc date")
# Stretch in the files of the high-energy missions: OGIP's, and those of Fermi's two instruments.
_ATTITUDE: Final = "q inertial to body"
_MEANINGS: Final = {
    "QPARAM": Meaning(_ATTITUDE, "xyzw", 1),
    "SCATTITD": Meaning(_ATTITUDE, "xyzw", 1),
    **{f"QSJ_{n}": Meaning(f"{_ATTITUDE} {axis}", (), 1) for n, axis in enumerate("xyzw", 1)},
}


def tables(source: InputFile) -> list[TableEntry]:
    file = source.stack.enter_context(source.path.open("rb"))
    hdus = source.stack.enter_context(fits.open(file, lazy_load_hdus=False))
    last = hdus.fileinfo(len(hdus) - 1)
    file.seek(min(last["datLoc"] + last["datSpan"], source.size))
    if last["datLoc"] + hdus[-1].size > source.size or file.read(8) == b"XTENSION":
        raise EOFError("it ends inside an extension")
    found = {
        i: hdu for i, hdu in enumerate(hdus) if isinstance(hdu, fits.TableHDU | fits.BinTableHDU)
    }
    names = Counter(hdu.name for hdu in found.values())
    return [
        TableEntry(
            hdu.name if hdu.name and names[hdu.name] == 1 else str(number),
            partial(_table, source, hdu, hdus[0].header),
            [str(number)],
        )
        for number, hdu in found.items()
    ]


def _table(source: InputFile, hdu: fits.BinTableHDU, primary: fits.Header, report: Report) -> Table:
    check_size(hdu.header["NAXIS2"], report)
    if "DATASUM" in hdu.header:
        report.use("partial")
        if not hdu.verify_datasum():
            source.damaged("fails its DATASUM check")
    keys: Mapping[str, Any] = ChainMap(hdu.header, primary)
    columns = [column.name for column in hdu.columns]
    timed = [name for name in columns if parse_name(0, name).is_time]
    timed = timed or [name for name in columns if name.upper() in _OTHER_TIMES][:1]
    variables = []
    for number, column in enumerate(hdu.columns, 1):
        if "P" in column.format or "Q" in column.format:  # arrays of varying length
            continue
        variable = variable_of(
            column.name, np.asarray(hdu.data.field(number - 1)), column.unit or ""
        )
        variable.meaning = _MEANINGS.get(column.name.upper(), variable.meaning)
        own_scale = str(keys.get(f"TCTYP{number}", "")).lower()
        if column.name in timed or own_scale in (*SCALES, "time"):
            variable.unit = variable.unit or keys.get(f"TCUNI{number}", "")
            scale = keys.get("TIMESYS", "") if own_scale in ("", "time") else own_scale
            _describe_time(variable, keys, _scale(str(scale), report), report)
        variables.append(variable)
    described = (f"TTYPE{number}" for number in range(1, len(columns) + 1))
    return table_of(variables, source, "\n".join(hdu.header.comments[key] for key in described))


def _scale(system: str, report: Report) -> str:
    scale = system.lower().partition("(")[0].strip()  # TT(TAI) is TT
    if scale == "tdb":
        report.assumed.append("TT for its TDB, which is within 2 ms of it")
        return "tt"
    if (scale := _OLD_SCALES.get(scale, scale)) and scale not in SCALES:
        report.warnings.append(f"its time system {quoted(system)} is not UTC, TAI, GPS or TT")
        return ""
    return scale


def _describe_time(variable: Variable, keys: Mapping[str, Any], scale: str, report: Report) -> None:
    """Say in its meaning what the header says of a column of times."""
    first = variable.read(slice(0, 1))
    if variable.width == 1 and _OWN_COUNTS & {*words_of(variable.name)[:1]}:
        return
    if first.dtype.kind not in "fiu":
        variable.meaning = Meaning(f"{variable.name} time {scale}")
        return
    variable.unit = variable.unit or str(keys.get("TIMEUNIT", "s"))
    unit, mjd = parse_unit(variable.unit), _reference_mjd(keys)
    if unit is None or unit.quantity != "time":
        raise report.error(f"the unit {quoted(variable.unit)} of its times is not s, min, h or d")
    if mjd is None and unit.name == "d" and first.size and first.sum() > _MJD_OF_1970:
        mjd = -_JD_OF_MJD_0 if first.sum() > _JD_OF_MJD_0 else Decimal(0)
    if mjd is None:
        variable.meaning = Meaning(f"{variable.name} time {scale}")
        return
    offset = _number(keys, "TIMEOFFS") or _number(keys, "TIMEZERO", "TIMEZERI", "TIMEZERF") or 0
    offset_unit = parse_unit(str(keys.get("TIMEUNIT", "s"))) or unit
    days = mjd - _MJD_OF_1970 + offset * Decimal(offset_unit.si) / 86_400
    if variable.width == 1 and days > 0:
        start = np.datetime64(round(days * DAY / 1000), "us")
        variable.meaning = Meaning(f"{variable.name} time since {start} {scale}")
        return
    # Julian dates, also as the two parts that astropy writes.
    variable.read = partial(_dates, variable.read, unit.si / 86_400, days)
    variable.shape, variable.unit = (), ""
    variable.meaning = Meaning(f"{variable.name} time {scale}")


def _dates(
    read: Callable[[slice], NDArray[Any]], size_days: float, origin_days: Decimal, rows: slice
) -> NDArray[Any]:
    parts = np.atleast_2d(read(rows).T).astype(float) * size_days
    whole = np.floor(parts)
    days = whole.sum(axis=0) + int(origin_days)
    rest = (parts - whole).sum(axis=0) + float(origin_days % 1)
    known = abs(days) < 50_000
    ns = np.where(known, days, 0).astype(np.int64) * DAY + np.rint(
        np.where(known, rest, 0) * DAY
    ).astype(np.int64)
    return np.where(known, ns.astype("datetime64[ns]"), np.datetime64("NaT"))


def _reference_mjd(keys: Mapping[str, Any]) -> Decimal | None:
    if (mjd := _number(keys, "MJDREF", "MJDREFI", "MJDREFF")) is not None:
        return mjd
    if (jd := _number(keys, "JDREF", "JDREFI", "JDREFF")) is not None:
        return jd - _JD_OF_MJD_0
    if "DATEREF" in keys:
        microseconds = int(np.datetime64(keys["DATEREF"], "us").astype(np.int64))
        return Decimal(microseconds) * 1000 / DAY + _MJD_OF_1970
    return None


def _number(keys: Mapping[str, Any], whole: str, *parts: str) -> Decimal | None:
    """A keyword, or rather its integer and its fraction, which hold more digits."""
    given = [key for key in parts if key in keys] or [key for key in (whole,) if key in keys]
    return sum((Decimal(str(keys[key])) for key in given), Decimal(0)) if given else None
