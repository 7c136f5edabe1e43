"""A topic's attitude as a CCSDS AEM (504.0-B-2, KVN) or an STK attitude file."""

from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Final

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.tools.files import times
from starloop.tools.files.exporting.selection import Selection
from starloop.tools.files.recordings.origin import recorded_scenario

_CHUNK_ROWS: Final = 5000
# One lost message doubles a step, and jitter stays well below that.
_GAP_STEPS: Final = 1.75
_NEARBY_STEPS: Final = 41


def _attitudes(selection: Selection) -> list[Floats]:
    """Rows of t and q in order of time, in stretches without a gap or an invalid attitude."""
    topic = selection.topics[0]
    if "q" not in selection.kind.fields:
        raise InputError(f"'{topic}' holds no attitude; export it as .csv, .jsonl or .parquet")
    parts = [np.zeros((0, 5))]
    for chunk in selection.chunks():
        rows = [[m["t"], *(m["q"] if m.get("valid", True) else [np.nan] * 4)] for _, m in chunk]
        parts.append(np.array(rows))
    table = np.concatenate(parts)
    table = table[np.unique(times.nanoseconds(table[:, 0]), return_index=True)[1]]
    valid = np.flatnonzero(np.isfinite(table[:, 1]))
    if not len(valid):
        raise InputError(f"{selection.recording.path}: '{topic}' has no valid attitude")
    ends = (np.diff(valid) > 1) | _gaps(table[:, 0])[valid[:-1]]
    table = table[valid]
    q = table[:, 1:]
    q /= np.linalg.norm(q, axis=1, keepdims=True)
    # Readers interpolate the components, so the sign must not flip.
    q[1:] *= np.cumprod(np.where((q[1:] * q[:-1]).sum(axis=1) < 0, -1, 1))[:, None]
    return np.split(table, np.flatnonzero(ends) + 1)


def _gaps(t: Floats) -> NDArray[np.bool_]:
    """Which steps are much longer than those around them. Imported data may change its rate."""
    steps = np.diff(t)
    if len(steps) > _NEARBY_STEPS:
        usual = median_filter(steps, _NEARBY_STEPS, mode="mirror")
    else:
        usual = np.quantile(steps, 0.5, method="lower") if len(steps) else 0.0
    gaps: NDArray[np.bool_] = steps > _GAP_STEPS * usual
    return gaps


def _frame(selection: Selection) -> str:
    """The CCSDS name of the topic's axes. Trackers are numbered in the scenario's order."""
    scenario = recorded_scenario(selection.recording)
    trackers = [scenario.topic(n) for n, s in scenario.sensors.items() if s.measures == "attitude"]
    topic = selection.topics[0]
    return f"STARTRACKER_{trackers.index(topic) + 1}" if topic in trackers else "SC_BODY_1"


def _lines(selection: Selection, table: Floats, dated: bool) -> Iterator[str]:
    for start in range(0, len(table), _CHUNK_ROWS):
        t, q = table[start : start + _CHUNK_ROWS, 0], table[start : start + _CHUNK_ROWS, 1:]
        stamps = times.utc_texts_at(selection.recording.header.epoch_ns, t) if dated else t.tolist()
        for stamp, (x, y, z, w) in zip(stamps, q.tolist(), strict=True):
            yield f"{stamp} {x:.15f} {y:.15f} {z:.15f} {w:.15f}\n"


def write_aem(selection: Selection, path: Path, object_name: str, object_id: str) -> int:
    stretches = _attitudes(selection)
    frame = _frame(selection)
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write(
            "CCSDS_AEM_VERS = 2.0\n"
            f"COMMENT {frame} is the topic {selection.topics[0]!a}\n"
            f"CREATION_DATE = {datetime.now(UTC):%Y-%m-%dT%H:%M:%S}\n"
            "ORIGINATOR = STARLOOP\n"
        )
        for table in stretches:
            start, stop = times.utc_texts_at(selection.recording.header.epoch_ns, table[[0, -1], 0])
            metadata = {
                "OBJECT_NAME": object_name,
                "OBJECT_ID": object_id,
                "CENTER_NAME": "EARTH",
                "REF_FRAME_A": "ICRF",
                "REF_FRAME_B": frame,
                "TIME_SYSTEM": "UTC",
                "START_TIME": start,
                "STOP_TIME": stop,
                "ATTITUDE_TYPE": "QUATERNION",
            }
            file.write("\nMETA_START\n")
            file.writelines(f"{key} = {value}\n" for key, value in metadata.items())
            file.write("META_STOP\n\nDATA_START\n")
            file.writelines(_lines(selection, table, dated=True))
            file.write("DATA_STOP\n")
    return sum(map(len, stretches))


def write_stk(selection: Selection, path: Path) -> int:
    stretches = _attitudes(selection)
    table = np.concatenate(stretches)
    if gaps := len(stretches) - 1:
        log.warning(
            f"STK will interpolate across {gaps} gap{'s' * (gaps > 1)}, the first after "
            f"t = {stretches[0][-1, 0]:g} s; an .aem file keeps gaps"
        )
    (epoch,) = times.utc_texts_at(selection.recording.header.epoch_ns, np.zeros(1))
    day, _, clock = epoch.partition("T")
    year, month, day_of_month = map(int, day.split("-"))
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write(
            "stk.v.11.0\n\n"
            f"# REF_FRAME_B = {_frame(selection)}\n\n"
            "BEGIN Attitude\n\n"
            f"NumberOfAttitudePoints {len(table)}\n"
            f"ScenarioEpoch {day_of_month} {times.MONTHS[month - 1]} {year} {clock[:-3]}\n"
            "InterpolationOrder 1\n"
            "CentralBody Earth\n"
            "CoordinateAxes ICRF\n\n"
            "AttitudeTimeQuaternions\n"
        )
        file.writelines(_lines(selection, table, dated=False))
        file.write("\nEND Attitude\n")
    return len(table)
