"""Users' files as samples, read as `import` reads them but with no mount or rate known."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Final

import numpy as np

from starloop.bus.batch import Batch
from starloop.bus.errors import InputError
from starloop.fsw.devices.kinds import ReferenceSensor
from starloop.fsw.devices.sensor import Sensor
from starloop.fsw.scenario import Scenario, parse_scenario
from starloop.fsw.scenario.data import DataFile
from starloop.fsw.scenario.loading import parse_table
from starloop.tools.analysis.extract import attitude_samples, gyro_rates
from starloop.tools.analysis.fit.quaternions import choose_readings
from starloop.tools.analysis.flight import Flight
from starloop.tools.files import times
from starloop.tools.files.importing import conventions, fields, importer, rows
from starloop.tools.files.importing.loading import read_series
from starloop.tools.files.report import Report
from starloop.tools.files.series import Series
from starloop.tools.files.subject import subject_of
from starloop.tools.ground.coarse.conventions import Convention
from starloop.tools.ground.coarse.placement import Data
from starloop.tools.ground.samples import Attitudes, Directions, Rates, sample_period, unit
from starloop.tools.ground.track import without_spikes

TRUTH: Final = "truth"
FEWEST_SAMPLES: Final = 50
SHORTEST_S: Final = 10.0
# A reference that is off by this share of the sensor's noise does no harm.
_NOTABLE_SHIFT: Final = 0.05

Tables = dict[str, Any]


@dataclass
class Telemetry:
    """`found` has what the files showed, as the tables of a scenario; `notes` says how."""

    scenario: Scenario
    """The given one, with a sensor for each file."""
    sensors: dict[str, Data]
    """With `truth`, and with time tags as the files have them."""
    files: dict[str, Series]
    found: Tables
    notes: dict[tuple[str, ...], str]

    @property
    def reports(self) -> list[Report]:
        return [series.report for series in self.files.values()]

    def refer(self, offsets: Mapping[str, float]) -> bool:
        """Take the orbit's references at the true times. Returns whether any moves notably."""
        moved = False
        for name, late in offsets.items():
            series, sensor = self.files[name], self.scenario.sensors.get(name)
            if isinstance(sensor, ReferenceSensor) and "ref" not in series.columns:
                before, after = self.sensors[name], _samples(series, self.scenario, late)
                assert isinstance(before, Directions) and isinstance(after, Directions)
                self.sensors[name] = after
                moved |= bool(np.abs(after.ref - before.ref).mean() > _NOTABLE_SHIFT * sensor.noise)
        return moved


def read_telemetry(
    paths: Mapping[str, Path],
    tables: Tables,
    origin: str,
    overridden: Mapping[str, Collection[str]],
    duration_s: float | None,
) -> Telemetry:
    """`tables` are those of the given scenario, which need not name any sensor."""
    epoch = _given_epoch(tables, origin)
    names = sorted(paths, key=[*named_tables(tables, "sensors", origin), *paths].index)
    files = {n: _read(n, paths[n], tables, origin, overridden.get(n, ()), epoch) for n in names}
    if len(files) < 2:
        raise InputError(
            f"{names[0]} is a single sensor, and a fit compares sensors with each other; add a "
            "gyro, a second attitude sensor or `truth`"
        )
    found: Tables = {"sensors": {}, "data": {}}
    for name, series in files.items():
        stated = tables.get("sensors", {}).get(name, {})
        rate_hz = float(f"{1 / sample_period(np.unique(series.ns) / times.SECOND):.3g}")
        if name != TRUTH:
            found["sensors"][name] = {"type": series.kind.name, "rate_hz": min(rate_hz, 2e4)}
        given = stated.get("rate_hz")
        rows.describe_times(series, given if isinstance(given, int | float) else None)
    sensors = {n: own | tables.get("sensors", {}).get(n, {}) for n, own in found["sensors"].items()}
    tables = tables | {"sensors": tables.get("sensors", {}) | sensors}
    scenario = parse_scenario(tables, origin=origin)
    if (start := importer.align_times(list(files.values()), epoch)) is not None:
        scenario = scenario.model_copy(update={"epoch": times.datetime_of(start)})
    for series in files.values():
        if duration_s is not None:
            series.take(series.ns <= duration_s * times.SECOND)
        series.report.messages = len(series)
    _check_spans(files)
    telemetry = Telemetry(scenario, {}, files, found, {})
    _settle(telemetry)
    for series in files.values():
        series.warn_of_unused_keys()
    return telemetry


def named_tables(tables: Tables, key: str, origin: str) -> Tables:
    found = tables.setdefault(key, {})
    if not isinstance(found, dict) or not all(isinstance(v, dict) for v in found.values()):
        raise InputError(f"{origin}: {key}: must hold a table for each name")
    return found


def _given_epoch(tables: Tables, origin: str) -> int | None:
    if "epoch" not in tables:
        return None
    least = {"epoch": tables["epoch"], "sensors": {"any": {"type": "tracker"}}}
    return times.instant_of(parse_scenario(least, origin=origin).start)


def _read(
    name: str, path: Path, tables: Tables, origin: str, keys: Collection[str], epoch: int | None
) -> Series:
    stated, subject = named_tables(tables, "sensors", origin).get(name, {}), None
    if "type" in stated:
        subject = subject_of(type(parse_table(Sensor, stated, f"{origin}: sensors.{name}")))
    spec = named_tables(tables, "data", origin).get(name, {})
    data_file = parse_table(DataFile, spec, f"{origin}: data.{name}")
    return read_series(name, path, subject, data_file, keys, epoch)


def _check_spans(files: Mapping[str, Series]) -> None:
    spans = {}
    for name, series in files.items():
        t = series["t"][series["valid"]]
        if len(t) < FEWEST_SAMPLES or t[-1] - t[0] < SHORTEST_S:
            raise series.report.error(
                f"is too short for a fit: it has {len(t)} valid samples over "
                f"{np.ptp(t) if len(t) else 0:.3g} s, and {FEWEST_SAMPLES} over {SHORTEST_S:g} s "
                "are the least"
            )
        spans[name] = t[0], t[-1]
    for name, (start, end) in spans.items():
        shared = {n: min(end, b) - max(start, a) for n, (a, b) in spans.items() if n != name}
        other = max(shared, key=lambda n: shared[n])
        if shared[other] < SHORTEST_S:
            cause = (
                f"do not overlap those of {files[other].report.path}: they are "
                f"{-shared[other]:.6g} s apart"
                if shared[other] < 0
                else f"overlap those of {files[other].report.path} for only {shared[other]:.3g} s, "
                f"which is too short: {SHORTEST_S:g} s is the least"
            )
            raise files[name].report.error(f"its times {cause}; check the dates and time scales")


def _settle(telemetry: Telemetry) -> None:
    files, scenario, sensors = telemetry.files, telemetry.scenario, telemetry.sensors
    attitudes = {n: s for n, s in files.items() if s.subject.measures == "attitude"}
    for name, series in files.items():
        if series.subject.measures == "rate":
            conventions.settle_gyro(series, list(attitudes.values()), scenario)
        elif name not in attitudes:
            fields.settle_observations(series)
        if name not in attitudes:
            sensors[name] = _samples(series, scenario)
    unread = {}
    for name, series in attitudes.items():
        one = conventions.as_attitudes(series, scenario, "values")
        if series.spec.quaternion_order and series.stated.order:
            one = replace(one, q=one.q[:, series.stated.file_order])
        unread[name] = one.take(np.diff(one.t, prepend=-np.inf) > 0)
    for name, choice in choose_readings(attitudes, unread, sensors).items() if unread else ():
        _settle_quaternions(telemetry, attitudes[name], *choice)
        sensors[name] = _samples(attitudes[name], scenario)
    telemetry.sensors = {name: sensors[name] for name in files}


def _settle_quaternions(
    telemetry: Telemetry, series: Series, reading: Convention, alternatives: list[Convention]
) -> None:
    name, open_keys = series.report.name, {}
    for part, value in reading._asdict().items():
        key = f"quaternion_{part}"
        if not getattr(series.stated, part) and not getattr(series.spec, key):
            open_keys[key] = value
            others = [
                getattr(other, part) for other in alternatives if getattr(other, part) != value
            ]
            telemetry.notes["data", name, key] = (
                "assumed: the data cannot tell" if others else "the one reading that fits"
            )
            if others:
                series.report.warnings.append(
                    f"the data cannot tell the {part} of its quaternions, so it is taken as "
                    f"{value.replace('_', ' ')}; if not, {series.report.option(key, others[0])}"
                )
    telemetry.found["data"][name] = open_keys
    series.spec = series.spec.model_copy(update=open_keys)
    conventions.settle_quaternions(series, None, telemetry.scenario)
    fields.check_extras(series)


def _samples(series: Series, scenario: Scenario, late_s: float = 0.0) -> Data:
    """The times are the tags, but a reference from the orbit is for `late_s` earlier."""
    name, columns = series.report.name, series.columns
    if name == TRUTH:
        rows = series["valid"] & (np.diff(series["t"], prepend=-np.inf) > 0)
        return Attitudes(series["t"][rows], unit(series["q"][rows]), np.eye(3))
    sensor = scenario.sensors[name]
    unreferenced = "ref" not in columns and scenario.orbit is None
    if isinstance(sensor, ReferenceSensor) and sensor.needs_orbit and unreferenced:
        raise series.report.error(
            "has no reference vector, so a fit needs the orbit; give a scenario with an [orbit]"
        )
    sensors = {name: sensor.model_copy(update={"clock_offset_s": late_s})}
    estimator = scenario.estimator.model_copy(update={"gyro": None})
    alone = scenario.model_copy(update={"sensors": sensors, "estimator": estimator})
    flight = Flight(alone, {series.report.topic: Batch(series.report.topic, columns)})
    data = gyro_rates(flight) if sensor.measures == "rate" else attitude_samples(flight, name)
    if data is None or len(data.t) < FEWEST_SAMPLES:
        raise series.report.error(
            f"has too few samples that a fit can use, of the type {sensor.type}: {FEWEST_SAMPLES} "
            "are the least"
        )
    if isinstance(data, Rates):
        data, spikes = without_spikes(data)
        if spikes:
            series.report.read.append(f"{spikes} spikes are left out of the fit")
    return replace(data, t=data.t + late_s)
