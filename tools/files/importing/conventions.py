"""Settling what a file leaves open, and checking what it states, by gyro against quaternions."""

from typing import Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import DEG_PER_H
from starloop.tools.files.importing import gyro as gyros
from starloop.tools.files.importing.attitude_forms import FORM_NAMES
from starloop.tools.files.importing.gyro import Reading
from starloop.tools.files.reading.names import word_set
from starloop.tools.files.report import Report
from starloop.tools.files.series import Series
from starloop.tools.files.times import SECOND
from starloop.tools.ground.coarse.conventions import (
    CLEAR_TURN_RAD,
    CONVENTIONS,
    DIRECTIONS,
    GOOD_FIT,
    ORDERS,
    Convention,
    Trial,
    make_trials,
    make_windows,
    not_ruled_out,
)
from starloop.tools.ground.samples import Attitudes, Rates, norms
from starloop.tools.ground.track import GyroTrack

FIT_ADVICE: Final = "`starloop fit` finds the mounts, axes and clock offsets from the data"
_TURNING_FRAMES: Final = word_set("ecef ecf itrf lvlh orbit orbital orf rtn ned enu")
_NO_EVIDENCE: Final = (
    "no reading clearly fits {} (that takes both files, overlapping times on the right scales, "
    "motion and the right mounts)"
)


def as_attitudes(series: Series, scenario: Scenario, column: str = "q") -> Attitudes:
    """Its valid quaternions, with the scenario's mount."""
    t, q = series.ns[series["valid"]] / SECOND, series[column][series["valid"]]
    return Attitudes(t, q, np.eye(3), _mount(series, scenario))


def _mount(series: Series, scenario: Scenario) -> Floats:
    sensor = scenario.sensors.get(series.report.name)
    return np.array(sensor.mount if sensor else (0.0, 0.0, 0.0, 1.0))


def _track(rates: gyros.Rates, mount: Floats) -> GyroTrack | None:
    known = np.isfinite(rates.rate).all(axis=1) & (rates.dt > 0)
    samples = Rates(rates.t, rates.dt, rates.rate, 0.0, 0.0, 0.0, mount=mount)
    return GyroTrack(samples.take(known)) if known.any() else None


def _trials(attitude: Series, gyro: GyroTrack, scenario: Scenario) -> list[Trial]:
    return list(make_trials(make_windows(as_attitudes(attitude, scenario, "values"), gyro), gyro))


def settle_gyro(series: Series, attitudes: list[Series], scenario: Scenario) -> GyroTrack | None:
    """Turn a gyro's values into rates."""
    report, sensor = series.report, scenario.sensors[series.report.name]
    period_s, axes = 1 / sensor.rate_hz, getattr(sensor, "channel_axes", None) or ()
    if len(axes) == series["values"].shape[1] and not series.spec.channel_axes:
        series.spec = series.spec.model_copy(update={"channel_axes": axes})
    possible = gyros.possible_readings(series)
    others = [reading for reading in gyros.all_readings(series) if reading not in possible]
    fitting = _fitting_readings(series, possible, others, attitudes, scenario)
    chosen = [reading for reading in fitting if reading in possible] if possible[1:] else possible
    if not chosen:
        unit_known = len({reading.output for reading in possible}) == len(possible)
        what = "whether it holds rates, increments or totals" if unit_known else "its unit"
        options = " or ".join(reading.options(report) for reading in possible[: 2 + unit_known])
        raise report.error(
            f"does not state {what}, and {_NO_EVIDENCE.format('a tracker or truth')}; "
            f"use, for example, {options}{gyros.counts_hint(series)}"
        )
    if possible[1:]:
        report.assumed.append(f"{chosen[0]}, the one reading that fits the quaternions")
    else:
        means = chosen[0].output == "rates" and not series.messages
        remark = ", as means over the interval before each time" if means else ""
        report.read.append(f"{chosen[0]}{remark}")
        if fitting and chosen[0] not in fitting:
            report.warnings.append(
                f"it is read as {chosen[0]}, which disagrees with the quaternions; "
                f"{fitting[0]} would fit: {fitting[0].options(report)}"
            )
    return _track(gyros.apply_reading(series, chosen[0], period_s), _mount(series, scenario))


def _fitting_readings(
    series: Series,
    possible: list[Reading],
    others: list[Reading],
    attitudes: list[Series],
    scenario: Scenario,
) -> list[Reading]:
    """The readings that clearly fit. Several only if they are the same, as at 1 Hz."""
    if not attitudes:
        return []
    period_s = 1 / scenario.sensors[series.report.name].rate_hz
    scratch = series.report.scratch()
    # Another geometry, that of counts, is tried only if the file may hold counts.
    counted = {reading.unit.counts for reading in possible}
    readings = possible + [reading for reading in others if reading.unit.counts in counted]
    trials: list[Trial] = []
    turned: dict[tuple[str, bool], list[Floats]] = {}
    for output, unit in readings:
        if (output, unit.counts) not in turned:
            rates = gyros.mean_rates(series, output, unit.counts, period_s, scratch)
            turns = _track(rates, _mount(series, scenario))
            if turns and not turned:
                trials = [
                    t for attitude in attitudes[:4] for t in _trials(attitude, turns, scenario)
                ]
            turned[output, unit.counts] = [
                trial.gyro(turns) if turns else 0 * trial.seen[0] for trial in trials
            ]

    def angles(reading: Reading, trial: int) -> Floats:
        return turned[reading.output, reading.unit.counts][trial] * reading.unit.si

    for measure in (lambda t, g: min(t.misfits(g)), Trial.size_misfit):
        misfits = np.array(
            [[measure(trial, angles(r, i)) for r in readings] for i, trial in enumerate(trials)]
        )
        if left := not_ruled_out(misfits):
            best = int(np.argmin(misfits[:, left[0]]))
            scales = np.array([trials[best].scale(angles(readings[i], best)) for i in left])
            # A unit that is merely the nearest, as to counts of unknown size, is not the unit.
            allowed = [s for i, s in zip(left, scales, strict=True) if readings[i] in possible]
            scales = np.array(allowed) if allowed else scales
            clear = np.ptp(scales) < 0.01 and abs(scales[0] - 1) < 0.1
            return [readings[i] for i in left] if clear or (allowed and not possible[1:]) else []
    return []


def settle_quaternions(series: Series, gyro: GyroTrack | None, scenario: Scenario) -> None:
    """Turn the values into `q`."""
    spec, stated, report = series.spec, series.stated, series.report
    given_order = spec.quaternion_order if stated.form == "quaternion" else None
    order = given_order or stated.order
    direction = spec.quaternion_direction or stated.direction
    if given_order and stated.order:
        # The option counts columns as the file has them, not as its names have arranged them.
        series.columns["values"] = series["values"][:, stated.file_order]
    trials = _trials(series, gyro, scenario) if gyro else []
    turned = [trial.gyro(gyro) for trial in trials if gyro]
    misfits = np.array([trial.misfits(g) for trial, g in zip(trials, turned, strict=True)])
    fitting = [CONVENTIONS[i] for i in not_ruled_out(misfits)]
    left = [(o, d) for o, d in fitting if order in (None, o) and direction in (None, d)]
    chosen: tuple[str, str]
    if order and direction:
        chosen = (order, direction)
        report.read.append(_described(series, chosen))
    elif (
        order
        and stated.named_direction
        and (len(left) != 1 or left[0][1] == stated.named_direction)
    ):
        chosen = (order, stated.named_direction)
        other = next(word for word in DIRECTIONS if word != stated.named_direction)
        report.assumed.append(
            f"{_described(series, chosen)}, as their names say in the convention of messages; if "
            f"they turn vectors and not axes, {report.option('quaternion_direction', other)}"
        )
    elif len(left) == 1:
        chosen = left[0]
        report.assumed.append(f"{_described(series, chosen)}, the one reading that fits the gyro")
        if stated.named_direction not in (None, chosen[1]):
            report.warnings.append(
                "the names of its columns say the other direction, which disagrees with the gyro; "
                f"it is read as {_in_words(chosen[1:])}, which fits"
            )
    elif order and stated.order:
        chosen = (order, DIRECTIONS[0])
        option = report.option("quaternion_direction", *DIRECTIONS)
        report.assumed.append(f"{_described(series, chosen)}, as in messages")
        if not fitting:
            report.warnings.append(
                f"the direction of its {FORM_NAMES[stated.form]} is not stated and the gyro cannot "
                f"tell it, so it is taken as inertial to sensor; to state it, {option}"
            )
    else:
        raise _undecided(report, order, direction or stated.named_direction)
    if fitting and chosen not in fitting:
        _warn_of_other_reading(series, chosen, fitting[0])
    elif not fitting and _contradict(trials, turned, CONVENTIONS.index(chosen), _drift(scenario)):
        report.warnings.append(
            "its quaternions disagree with the gyro in any order and direction; check the mounts, "
            f"the gyro's unit, axes and signs, and the time scales; {FIT_ADVICE}"
        )
    if frames := stated.words & _TURNING_FRAMES:
        report.warnings.append(
            f"its columns name the frame {min(frames).upper()}, but are read as inertial"
        )
    if stated.frame:
        report.assumed.append(f"{stated.frame}, which its attitudes count from, is inertial")
    q = Convention(*chosen).read(series.columns.pop("values"))
    series.columns["q"] = q if series.messages else _normalised(q)


def _undecided(report: Report, order: str | None, direction: str | None) -> InputError:
    keys = {"order": (order, ORDERS), "direction": (direction, DIRECTIONS)}
    unknown = {key: values for key, (given, values) in keys.items() if not given}
    options = (report.option(f"quaternion_{key}", *values) for key, values in unknown.items())
    return report.error(
        f"does not state the {' or '.join(unknown)} of its quaternions, and "
        f"{_NO_EVIDENCE.format('the gyro')}; use {' and '.join(options)}; or {FIT_ADVICE}"
    )


def _described(series: Series, reading: tuple[str, str]) -> str:
    stated, form = series.stated, series.stated.form
    if (
        reading[0] == stated.order
        and stated.file_order[0] == 3
        and not series.spec.quaternion_order
    ):
        reading = ("scalar_first", reading[1])  # as the file has it, before its names arranged it
    return f"{FORM_NAMES[form]} {_in_words(reading if form == 'quaternion' else reading[1:])}"


def _in_words(reading: tuple[str, ...]) -> str:
    return ", ".join(reading).replace("_", " ")


def _warn_of_other_reading(series: Series, chosen: tuple[str, str], fits: tuple[str, str]) -> None:
    keys = ("quaternion_order", "quaternion_direction")
    changes = zip(keys, chosen, fits, strict=True)
    options = " ".join(series.report.option(key, new) for key, old, new in changes if new != old)
    if fits[0] != chosen[0] and series.stated.file_order != [0, 1, 2, 3]:
        options = "check the names of the columns"
    series.report.warnings.append(
        f"it is read as {_described(series, chosen)}, which disagrees with the gyro; "
        f"{_in_words(fits)} would fit: {options}"
    )


def _drift(scenario: Scenario) -> float:
    """The largest bias, in rad/s, that the scenario allows a gyro."""
    sizes = (
        np.linalg.norm(gyro.bias_deg_per_h) + 2 * np.linalg.norm(gyro.bias_sigma_deg_per_h)
        for gyro in scenario.gyros.values()
    )
    return float(max(sizes, default=0.0)) * DEG_PER_H


def _contradict(trials: list[Trial], turned: list[Floats], reading: int, drift: float) -> bool:
    """Whether there is clear motion that the gyro shows otherwise."""
    for trial, gyro in zip(trials, turned, strict=True):
        throughout = len(trial.rows) == len(trial.windows.start) and trial.size > CLEAR_TURN_RAD
        moving = throughout or trial.size_misfit(gyro) < GOOD_FIT
        lengths = (trial.windows.end - trial.windows.start)[trial.rows]
        allowed = GOOD_FIT + drift * float(np.median(lengths)) / trial.size
        if moving and trial.misfits(gyro)[reading] > allowed:
            return True
    return False


def _normalised(q: Floats) -> Floats:
    lengths = norms(q)
    # Leave alone what is a unit quaternion to the last digits, and an invalid row's zeros.
    return q / np.where((abs(lengths - 1) > 1e-14) & (lengths > 0), lengths, 1)[:, None]
