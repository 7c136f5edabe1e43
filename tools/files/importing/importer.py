"""Several files to one recording."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Final

import numpy as np

from starloop.bus.batch import Batch
from starloop.bus.codec import MAX_TIME_S
from starloop.bus.errors import InputError
from starloop.bus.output import replacing
from starloop.bus.packing import pack_columns
from starloop.bus.recording import Recorder
from starloop.bus.recording.entries import Entries
from starloop.fsw.devices.sensor import Sensor
from starloop.fsw.scenario import Scenario
from starloop.fsw.scenario.data import DataFile
from starloop.tools.files import times
from starloop.tools.files.importing import conventions, fields, rows
from starloop.tools.files.importing.agreement import check_mounts, report_offset
from starloop.tools.files.importing.loading import read_series
from starloop.tools.files.importing.references import check_reference
from starloop.tools.files.report import Report
from starloop.tools.files.series import Series
from starloop.tools.files.subject import TRUTH, subject_of
from starloop.tools.files.times import DAY, SECOND
from starloop.tools.progress import progress

_CHUNK_ROWS: Final = 10_000


@dataclass
class Imported:
    """`scenario` is the one that the recording holds."""

    scenario: Scenario
    reports: list[Report]


def import_files(
    scenario: Scenario,
    files: Mapping[str, Path],
    out: Path,
    overridden: Mapping[str, Collection[str]],
    duration_s: float | None = None,
) -> Imported:
    """`overridden` lists, by name, the keys of `[data.NAME]` that the command line set."""
    given_epoch = times.instant_of(scenario.epoch) if scenario.epoch else None
    everything = []
    for name in (name for name in (*scenario.sensors, "truth") if name in files):
        sensor = scenario.sensors.get(name)
        subject = subject_of(type(sensor)) if sensor else TRUTH
        spec, keys = scenario.data.get(name), overridden.get(name, ())
        series = read_series(name, files[name], subject, spec, keys, given_epoch)
        rows.describe_times(series, sensor.rate_hz if sensor else None)
        everything.append(series)
    _check_shared_columns(everything)
    epoch = align_times(everything, given_epoch)
    if epoch is None:
        note = f"t = 0 is {scenario.start:%Y-%m-%dT%H:%M:%SZ}, as no time has a date"
        everything[0].report.assumed.append(f"{note}; for another, --set epoch=...")
    else:
        for series in (series for series in everything if not (series.absolute or series.messages)):
            note = f"its times count from the epoch, {times.datetime_of(epoch):%Y-%m-%dT%H:%M:%SZ}"
            series.report.assumed.append(f"{note}; if not, {series.report.option('start', '...')}")
    settle(everything, scenario)
    for series in everything:
        series.warn_of_unused_keys()
        fields.check_extras(series)
        if duration_s is not None:
            series.take(series.ns <= duration_s * SECOND)
        series.report.messages = len(series)
    if not (ends := [series["t"][-1] for series in everything if len(series)]):
        raise InputError(f"--duration {duration_s:g}: the data starts later than that")
    resolved = {
        "epoch": scenario.start if epoch is None else times.datetime_of(epoch),
        "duration_s": float(np.clip(max(ends), 1 / scenario.estimator.rate_hz, 1e9)),
    }
    scenario = scenario.model_copy(update=resolved | {"sensors": _sensors(everything, scenario)})
    check_mounts(everything, scenario)
    for series in everything:
        check_reference(series, scenario)
    for series in (series for series in everything if "arrival_t" in series.columns):
        _order_by_arrival(series, scenario.sensors[series.report.name].latency_s)
    _write(everything, scenario, out)
    return Imported(scenario, [series.report for series in everything])


def keys_set(name: str, settings: Sequence[str]) -> set[str]:
    """The keys of `[data.NAME]` that some `dotted.key=value` settings set."""
    prefixes = {key: f"data.{name}.{key}" for key in DataFile.model_fields}
    return {key for key, prefix in prefixes.items() if any(s.startswith(prefix) for s in settings)}


def _check_shared_columns(everything: list[Series]) -> None:
    sensors = [series for series in everything if series.kind.named and series.stated.place]
    for one, other in combinations(sensors, 2):
        if (one.report.path, one.stated.place) == (other.report.path, other.stated.place):
            other.report.warnings.append(
                f"{other.report.name} is read from the same columns as {one.report.name}, so the "
                f"two are not independent; name its own in data.{other.report.name}.columns.values"
            )


def _sensors(everything: list[Series], scenario: Scenario) -> dict[str, Sensor]:
    """The scenario's sensors, with the axes of the channels that their messages will have."""
    sensors = dict(scenario.sensors)
    for series in (series for series in everything if series.channel_axes):
        name, axes = series.report.name, [tuple(row) for row in series.channel_axes or ()]
        sensors[name] = sensors[name].model_copy(update={"channel_axes": axes})
    return sensors


def align_times(everything: list[Series], epoch: int | None) -> int | None:
    """Count every series from one epoch, and return it; None if no time has a date."""
    dated = [series for series in everything if series.absolute]
    undated = [series for series in everything if not series.absolute]
    if epoch is None and dated:
        first = min(int(series.ns[0]) for series in dated)
        own = [series.epoch for series in dated if series.epoch is not None]
        if undated and not own:
            report = undated[0].report
            raise report.error(
                f"its times count from a start that is not stated, while {dated[0].report.path} "
                f"has dates; use {report.option('start', '2020-10-31T00:47:00')} or --set epoch=..."
            )
        # An export keeps its epoch. Otherwise it is a whole second that a datetime can hold.
        earliest = min(
            (int(s.ns[0]) for s in dated if s.epoch is None), default=max(own, default=0)
        )
        epoch = min(own) if own and min(own) <= earliest else first - first % SECOND
        epoch = times.instant_of(times.datetime_of(max(epoch, times.to_instant(0, "utc"))))
    for series in everything:
        series.ns -= epoch if epoch is not None and series.absolute else 0
        # An export's own t is kept to the last bit, which nanoseconds would round.
        t = series.ns / SECOND
        if "t" not in series.columns or not np.allclose(series["t"], t, rtol=1e-15, atol=1e-9):
            if "arrival_t" in series.columns:
                series.columns["arrival_t"] += t - series["t"]
            series.columns["t"] = t
        series.skip(abs(t) > MAX_TIME_S, "a time too far from the epoch")
    _check_spans(everything)
    return epoch


def _check_spans(everything: list[Series]) -> None:
    earliest = min(everything, key=lambda series: series.ns[0])
    if earliest.absolute and not -60 * SECOND < earliest.ns[0] < DAY:
        side = "before" if earliest.ns[0] < 0 else "after"
        earliest.report.warnings.append(
            f"it starts {abs(earliest['t'][0]):.0f} s {side} the epoch; a scenario without `epoch` "
            "takes it from the data"
        )
    first = everything[0]
    for series in everything[1:]:
        gap = max(series["t"][0] - first["t"][-1], first["t"][0] - series["t"][-1])
        if gap > 0:
            series.report.warnings.append(
                f"its times do not overlap those of {first.report.path}: they are {gap:.6g} s apart"
            )


def settle(everything: list[Series], scenario: Scenario) -> None:
    """Give each series the fields of its messages, in their units and conventions."""
    attitudes = [series for series in everything if series.subject.measures == "attitude"]
    gyros = {
        series.report.name: conventions.settle_gyro(series, attitudes, scenario)
        for series in everything
        if series.subject.measures == "rate"
    }
    name = scenario.gyro_name if scenario.gyro_name in gyros else next(iter(gyros), "")
    gyro = gyros.get(name)
    for series in everything:
        if series in attitudes:
            fields.check_rounding(series, scenario)
            conventions.settle_quaternions(series, gyro, scenario)
            if gyro:
                report_offset(series, gyro, scenario, scenario.sensors[name])
        elif series.report.name not in gyros:
            fields.settle_observations(series)


def _order_by_arrival(series: Series, latency_s: float) -> None:
    """An export of a faulty link or clock gets back the order that its recording had."""
    arrival = np.where(np.isnan(series["arrival_t"]), series["t"] + latency_s, series["arrival_t"])
    series.take(np.lexsort((series.lines, arrival)))


def _write(everything: list[Series], scenario: Scenario, out: Path) -> None:
    for series in everything:
        series.columns.setdefault("seq", np.arange(len(series)))
    # Merged by time, while each series keeps its own order.
    reached = np.concatenate([np.maximum.accumulate(series["t"]) for series in everything])
    sources = np.repeat(np.arange(len(everything), dtype=np.uint8), [*map(len, everything)])
    sources = sources[np.argsort(reached, kind="stable")]
    written = np.zeros(len(everything), np.int64)
    with (
        replacing(out) as draft,
        Recorder(draft, scenario.header(), force=True) as recorder,
        progress(f"writing {out.name}") as done,
    ):
        for start in range(0, len(sources), _CHUNK_ROWS):
            some = sources[start : start + _CHUNK_ROWS]
            ends = written + np.bincount(some, minlength=len(everything))
            parts = [*map(_entries, everything, map(slice, written, ends))]
            places = np.argsort(np.argsort(some, kind="stable"))
            recorder.write_entries(Entries.join(parts).take(places))
            written = ends
            done(start / len(sources))


def _entries(series: Series, rows: slice) -> Entries:
    """A message lacks a field where the series has NaN or None."""
    batch, absent = Batch(series.report.topic, {}), {}
    for name in series.kind.fields.keys() & series.columns.keys():
        field, column = series.kind.fields[name], series[name][rows]
        if column.dtype == object:
            cells = [c.tolist() if field.variable and c is not None else c for c in column]
            column = np.fromiter(cells, object, len(cells))
            absent[name] = np.array([cell is None for cell in cells], bool)
        else:
            absent[name] = np.isnan(column[:, 0] if column.ndim > 1 else column)
            column = np.nan_to_num(column).astype(np.int64) if field.type == "int" else column
        batch.columns[name] = column
    return Entries.of_topic(batch.topic, batch["t"], pack_columns(batch, absent))
