"""A folder of timed images of the sky, as the table of their solutions."""

import re
from collections import Counter
from pathlib import Path
from typing import Final

from starloop.bus.errors import InputError
from starloop.bus.messages import MATRIX, XYZW
from starloop.tools.files.reading.input_file import InputFile
from starloop.tools.files.reading.names import parse_name
from starloop.tools.files.reading.table import Cell, TableEntry, table_of_rows
from starloop.tools.images.reading import Photo, image_files, read_photo
from starloop.tools.images.solution import REASONS
from starloop.tools.images.solve import solve_photo

_COLUMNS: Final = (
    "valid",
    *(f"q_{part}" for part in XYZW),
    "n_stars",
    "taste",
    *(f"inv_cov_{part}" for part in MATRIX),
)
_STAMP: Final = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_]?(\d\d)[-_]?(\d\d)[-_T ]?(\d\d)[-_:.]?(\d\d)[-_:.]?(\d\d)"
    r"(?:[._](\d{3,9})|\.(\d+))?(?!\d)"
)
# Seconds, or milliseconds to nanoseconds.
_UNIX: Final = re.compile(r"(?<!\d)(1\d{9})(?:\.(\d+)|((?:\d{3}){0,3}))(?!\d)")


def image_tables(source: InputFile) -> list[TableEntry]:
    """An image that is not solved is an invalid row. The first solution gives the field."""
    spec, report, paths = source.spec, source.report, image_files(source.path)
    timed, fov_deg, rows, reasons = not (spec.period_s or spec.time_file), None, [], Counter[str]()
    report.use("partial")
    for number, path in enumerate(paths, 1):
        source.done(number / len(paths))
        try:
            photo = read_photo(path)
        except InputError as error:
            if not spec.partial:
                raise InputError(f"{error}; to go on, {report.option('partial', 'true')}") from None
            report.warnings.append(f"{error}; it is left out")
            continue
        time = [_time(photo, path, source)] if timed else []
        s = solve_photo(photo, str(path), fov_deg)
        found: list[Cell] = [0, 0, 0, 0, 1]
        if s.q is not None and s.inv_cov is not None and s.taste is not None:
            found = [1, *s.q.tolist(), s.n_stars, float(s.taste), *s.inv_cov.tolist()]
        rows.append((number, [*time, *found, *[""] * (len(_COLUMNS) - len(found))]))
        fov_deg = fov_deg or s.fov_deg
        reasons.update([REASONS[s.reason]] if s.reason else [])
    failures = "; ".join(f"{why} ({count})" for why, count in reasons.items())
    if not fov_deg:
        raise report.error(f"none of its {len(paths)} images is solved: {failures}")
    report.read.append(f"{len(rows)} images with a field of {fov_deg:.2f}°")
    if reasons:
        report.warnings.append(f"some images are not solved: {failures}")
    report.place = "image"
    known = {"quaternion_order": "scalar_last", "quaternion_direction": "inertial_to_sensor"}
    source.spec = spec.model_copy(update=known)
    names = [parse_name(*named) for named in enumerate(("time", *_COLUMNS) if timed else _COLUMNS)]
    return [TableEntry("", lambda _: table_of_rows(names, rows))]


def _time(photo: Photo, path: Path, source: InputFile) -> str:
    if photo.taken:
        return f"{photo.taken.isoformat()} {photo.time_scale}".strip()
    if match := _STAMP.search(path.stem):
        return "{}-{}-{}T{}:{}:{}.".format(*match.groups()) + (match[7] or match[8] or "0")
    if match := _UNIX.search(path.stem):
        return f"{match[1]}.{match[2] or match[3] or 0}"
    ways = source.report.option("period_s", "..."), source.report.option("time_file", "...")
    raise InputError(f"{path}: has no time in its header or its name; use {' or '.join(ways)}")
