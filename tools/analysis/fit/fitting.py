"""From telemetry files to the fitted scenario."""

import copy
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any, Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.scenario import Scenario, parse_scenario
from starloop.fsw.scenario.loading import apply_overrides, read_tables
from starloop.fsw.units import DEG
from starloop.tools.analysis.fit import document
from starloop.tools.analysis.fit.calibration import Calibration, calibrate
from starloop.tools.analysis.fit.diagnostics import SensorFit, check_fit, sensor_fits
from starloop.tools.analysis.fit.findings import Finding, findings
from starloop.tools.analysis.fit.statement import GROUPS, Statement, kept_keys
from starloop.tools.analysis.fit.telemetry import (
    TRUTH,
    Tables,
    Telemetry,
    named_tables,
    read_telemetry,
)
from starloop.tools.files.importing.importer import keys_set
from starloop.tools.ground import signals
from starloop.tools.ground.samples import Rates, sample_period

_FASTEST_TICKS_HZ: Final = 100.0
# A longer offset is one of the time scale, and is taken off on import so that it delays nothing.
_LONGEST_OFFSET_S: Final = 0.5
# A clock offset moves the references from the orbit, and the fit is then made again.
_MOST_PASSES: Final = 3
# How often the filter will run is not known, so the progress only tends to the end.
_USUAL_RUNS: Final = 100

Progress = Callable[[str], AbstractContextManager[Callable[[float], None]]]


@dataclass(frozen=True)
class Fitted:
    """A scenario that describes some telemetry files."""

    toml: str
    """The scenario, with each value's uncertainty in a comment."""
    scenario: Scenario
    findings: dict[str, dict[str, Finding]]
    """By sensor and key: what the data says, also where it contradicts a value that is kept."""
    kept: Mapping[str, Collection[str]]
    sensors: dict[str, SensorFit]
    frame: str
    """The sensor, or `truth`, that defines the body axes; `clock` likewise the time."""
    clock: str
    warnings: list[str]
    telemetry: Telemetry = field(repr=False)
    calibration: Calibration = field(repr=False)


def fit_telemetry(
    data: Mapping[str, str | Path],
    scenario: str | Path | None = None,
    settings: Iterable[str] = (),
    refit: Iterable[str] = (),
    time_scale: str | None = None,
    duration_s: float | None = None,
    progress: Progress = lambda _: nullcontext(lambda _: None),
) -> Fitted:
    """Find the sensors' mounts, clock offsets, calibrations and noise from their files.

    `data` has the file of each sensor, or of `truth`. What `scenario` and the `dotted.key=value`
    `settings` state is kept, unless `refit` names it. `time_scale` is that of every file.
    Raises InputError if the data cannot answer.
    """
    settings, origin = list(settings), str(scenario or "the scenario")
    tables = apply_overrides(read_tables(scenario) if scenario else {}, settings)
    paths = {name: Path(path).expanduser() for name, path in data.items()}
    overridden = {name: keys_set(name, settings) for name in paths}
    for name in (name for name in paths if time_scale and "time_scale" not in overridden[name]):
        named_tables(tables, "data", origin).setdefault(name, {})["time_scale"] = time_scale
    telemetry = read_telemetry(paths, tables, origin, overridden, duration_s)
    stated = {name: tables.get("sensors", {}).get(name, {}) for name in paths if name != TRUTH}
    statement, runs = Statement(telemetry.scenario, kept_keys(stated, refit)), count(1)
    with progress("fitting") as done:
        for _ in range(_MOST_PASSES):
            calibrations = calibrate(
                telemetry.sensors, statement, lambda: done(1 - math.exp(-next(runs) / _USUAL_RUNS))
            )
            if not telemetry.refer(calibrations[0].model.offsets):
                break
    first = calibrations[0]
    fits = sensor_fits(first)
    warnings = [f"{r.path}: {warning}" for r in telemetry.reports for warning in r.warnings]
    warnings += check_fit(first, fits, telemetry)

    draft = _Draft(tables, telemetry, statement)
    found: dict[str, dict[str, Finding]] = {}
    for calibration in calibrations:
        warnings += draft.exchange_axes(calibration)
    for finding in findings(calibrations, statement):
        found.setdefault(finding.sensor, {})[finding.key] = finding
        warnings += draft.put(finding)
    draft.set_estimator(first)
    heading = [
        "Fitted by `starloop fit` to:",
        *(f"  --data {name}={path}" for name, path in paths.items()),
        *frame_remarks(first, found),
        "Each ± is 1σ.",
    ]
    text = document.to_toml(draft.tables, draft.comments, heading)
    result = parse_scenario(draft.tables, origin="the fitted scenario")
    return Fitted(
        text,
        result,
        found,
        statement.kept,
        fits,
        first.frame,
        first.clock,
        warnings,
        telemetry,
        first,
    )


def frame_remarks(calibration: Calibration, found: Mapping[str, dict[str, Finding]]) -> list[str]:
    """What the body axes and the time of the result are."""
    frame, anchor = calibration.frame, calibration.model.anchor
    remarks = [f"The body axes are set by {frame}, and the time by {calibration.clock}."]
    if frame != anchor:
        sigma = document.brief(found[anchor]["mount"].sigma)
        remarks += [
            f"The motion shows the axes of {frame} only to ± {sigma} arcsec.",
            "The attitude's covariance does not include that constant error.",
            f"To remove it, state a mount that you know: --set 'sensors.{anchor}.mount=[x,y,z,w]'.",
        ]
    return remarks


class _Draft:
    """The given tables, as the findings go in."""

    def __init__(self, tables: Tables, telemetry: Telemetry, statement: Statement) -> None:
        self.tables, self.comments = copy.deepcopy(tables), dict(telemetry.notes)
        self._telemetry, self._kept = telemetry, statement.kept
        for name, kept in statement.kept.items():
            self.tables.setdefault("sensors", {})[name] = telemetry.found["sensors"][name] | kept
        for name, keys in telemetry.found["data"].items():
            self._data(name).update(keys)
        scenario = telemetry.scenario
        if scenario.orbit and not scenario.orbit.tle and scenario.epoch:
            # The elements hold at the epoch, which must not move with the files' times.
            self.tables.setdefault("epoch", scenario.epoch)

    def put(self, finding: Finding) -> list[str]:
        """Returns the warnings."""
        name, key, value = finding.sensor, finding.key, document.rounded(finding)
        comment, place = document.comment(finding), f"sensors.{name}.{key}"
        if key in self._kept[name] and key != "type":
            seen = f"the data gives {document.brief(value, 7)} {comment}"
            remark = comment if finding.sigma is None else seen
            self.comments["sensors", name, key] = "; ".join(filter(None, ["as stated", remark]))
            group = next((g for g, starts in GROUPS.items() if key.startswith(starts)), "all")
            advice = f"{place} is kept as stated, but {seen}; use --refit {name}.{group}"
            return [advice] if finding.contradicts else []
        if key == "clock_offset_s" and finding.sigma is not None and abs(value) > _LONGEST_OFFSET_S:
            data, whole = self._data(name), round(value, 1)
            data["time_offset_s"] = data.get("time_offset_s", 0.0) - whole
            self.comments["data", name, "time_offset_s"] = "fitted; the rest is in clock_offset_s"
            value = round(value - whole, 9)
        self.tables["sensors"][name][key] = value
        self.comments["sensors", name, key] = comment
        notable = finding.unobservable and key == "mount"
        return [f"{place}: the data cannot tell {finding.unobservable}"] if notable else []

    def exchange_axes(self, calibration: Calibration) -> list[str]:
        """A gyro's axes are put in order on import, since no mount can reverse one alone."""
        name, axes = calibration.model.gyro, calibration.axes
        if name is None or np.array_equal(axes, np.eye(3)):
            return []
        series, data = self._telemetry.files[name], self._data(name)
        if series.epoch is not None:
            raise series.report.error(
                "its axes are exchanged or reversed, which `import` cannot undo in an export of a "
                "recording; fit the files that were imported"
            )
        key = "counts_per_rad" if isinstance(series.spec.counts_per_rad, list) else "channel_axes"
        rows: Floats = np.array(getattr(series.spec, key) or np.eye(3))
        data[key] = (rows @ axes.T + 0.0).tolist()
        names = [f"{'-' if row.sum() < 0 else ''}{'xyz'[np.abs(row).argmax()]}" for row in axes]
        note = f"its x, y and z are {', '.join(names)} of the file"
        if np.linalg.det(axes) < 0:
            note += ", whose axes are left-handed"
        self.comments["data", name, key] = note
        return [f"{name}: {note}; data.{name}.{key} says so"]

    def set_estimator(self, calibration: Calibration) -> None:
        sensors = [self.tables["sensors"][name] for name in self._kept]
        found: dict[str, Any] = {
            "rate_hz": min(max(sensor["rate_hz"] for sensor in sensors), _FASTEST_TICKS_HZ)
        }
        if any("misalignment_sigma_arcsec" in sensor for sensor in sensors):
            found["align"] = True
        gyro = self._telemetry.sensors.get(calibration.model.gyro or "")
        if isinstance(gyro, Rates):
            found["angular_accel_deg_per_s2"] = float(f"{_acceleration(gyro) / DEG:.2g}")
        self.tables["estimator"] = found | self.tables.get("estimator", {})

    def _data(self, name: str) -> Tables:
        table: Tables = self.tables.setdefault("data", {}).setdefault(name, {})
        return table


def _acceleration(gyro: Rates) -> float:
    """The RMS change of the rate over a second or a sample, beyond the noise."""
    period = sample_period(gyro.t)
    stride = max(min(round(1 / period), len(gyro.t) // 10), 1)
    means = gyro.rate[: len(gyro.t) // stride * stride].reshape(-1, stride, 3).mean(axis=1)
    power = float(np.mean(np.diff(means, axis=0) ** 2))
    noise = 2 * float(np.mean(signals.angle_random_walk(gyro) ** 2)) / (stride * period)
    return float(max(power - noise, power / 4) ** 0.5 / (stride * period))
