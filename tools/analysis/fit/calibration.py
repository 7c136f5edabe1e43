"""The whole estimate: the choice of the body frame and the clock, and each gyro's fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError
from starloop.fsw.units import DEG
from starloop.tools.analysis.fit import start
from starloop.tools.analysis.fit.constants import Constants
from starloop.tools.analysis.fit.model import Key, SensorModel
from starloop.tools.analysis.fit.noise import Level
from starloop.tools.analysis.fit.refinement import most_likely
from starloop.tools.analysis.fit.statement import Statement
from starloop.tools.analysis.fit.telemetry import FEWEST_SAMPLES, TRUTH
from starloop.tools.ground.coarse import placement
from starloop.tools.ground.coarse.placement import Data
from starloop.tools.ground.passes import coverage
from starloop.tools.ground.samples import Attitudes, Fields, Rates, matrix, quaternion


@dataclass(frozen=True)
class Calibration:
    """The fit with one gyro, or with none."""

    solution: Constants
    errors: Mapping[Level, float]
    frame: str
    """The sensor whose mount was not fitted, and so defines the body axes."""
    clock: str
    axes: Floats
    """The signed permutation that takes the gyro's readings to its axes in the model."""
    handed: bool
    """Whether the data tells if those axes are right-handed."""
    to_body: Floats
    """From the body axes of the model to those of the result."""
    own_walk: tuple[Floats, float]
    """The angle random walk by the gyro's scatter alone, and the 1σ of its logarithm."""

    @property
    def model(self) -> SensorModel:
        return self.solution.model

    def in_body_axes(self) -> SensorModel:
        model = self.model
        for name in model.sensors:
            mount = self.to_body @ model.value(Key(name, "mount"))
            model = model.changed(name, mount=quaternion(mount))
        return model


def calibrate(
    sensors: Mapping[str, Data], statement: Statement, tick: Callable[[], None]
) -> list[Calibration]:
    """The first has the first gyro. Each further gyro is fitted with the other sensors anew."""
    gyros = sorted(
        (name for name, data in sensors.items() if isinstance(data, Rates)),
        key=lambda name: name != statement.scenario.gyro_name,
    )
    names = sorted(set(sensors) - set(gyros), key=lambda n: _rank(n, sensors, statement))
    if not any(isinstance(sensors[n], Attitudes | Fields) for n in names) and len(names) < 2:
        _check_moves(names[0], sensors[names[0]])
    ordered = {name: sensors[name] for name in (*names, *gyros)}
    placed = _placed(ordered)
    ordered = _usable(ordered, placed, statement.scenario.estimator.angular_accel_deg_per_s2 * DEG)
    anchor = names[0]
    fixed = anchor == TRUTH or statement.keeps(Key(anchor, "mount"))
    clock = TRUTH if TRUTH in sensors else (gyros or [n for n in sensors if n in names])[0]
    late = statement.value(Key(clock, "offset")).item() - placed[clock].offset
    placed = {name: at._replace(offset=at.offset + late) for name, at in placed.items()}

    found: list[Calibration] = []
    for gyro in gyros or [""]:
        axes, walk, stated = np.eye(3), (np.zeros(3), 0.0), statement.value(Key(gyro, "mount"))
        if isinstance(rates := sensors.get(gyro), Rates):
            keep = (fixed or bool(found)) and statement.keeps(Key(gyro, "mount"))
            to_body = found[0].to_body if found else np.eye(3)
            axes = start.exchange_of_axes(to_body @ placed[gyro].mount, stated, keep)
            walk = start.own_walk(rates)
        own = {name: data for name, data in ordered.items() if name in names or name == gyro}
        model = start.first_model(own, placed, axes)
        if found:
            first = found[0].in_body_axes()
            mount = quaternion(to_body @ model.value(Key(gyro, "mount")))
            moved = first.offsets[anchor] - model.offsets[anchor]
            model = replace(first, sensors={**first.aiding, gyro: model.sensors[gyro]})
            model = replace(model, offsets=first.offsets | {gyro: placed[gyro].offset + moved})
            model, fixed = model.changed(gyro, mount=mount), True
        reference = clock if clock in model.sensors else anchor
        refined = most_likely(model, statement.given(model, reference, fixed), walk[1], tick)
        frame = anchor if fixed or not gyro else gyro
        fitted = refined.solution.model.value(Key(frame, "mount"))
        to_body = stated @ fitted.T if frame == gyro else np.eye(3)
        handed = not gyro or placed[gyro].handed
        found.append(Calibration(*refined, frame, reference, axes, handed, to_body, walk))
    return found


def _rank(name: str, sensors: Mapping[str, Data], statement: Statement) -> tuple[int, ...]:
    """The first is the anchor: one whose mount is known, and that sees all three axes."""
    sees = (
        0 if isinstance(sensors[name], Attitudes) else 1 + (not isinstance(sensors[name], Fields))
    )
    kept = statement.keeps(Key(name, "mount"))
    return name != TRUTH, not kept, sees, list(sensors).index(name)


def _placed(sensors: Mapping[str, Data]) -> dict[str, placement.Placement]:
    """The closed form starts from a tracker if there is one; the anchor keeps its mount."""
    anchor = next(iter(sensors))
    first = next((name for name, data in sensors.items() if isinstance(data, Attitudes)), anchor)
    placed = placement.place({first: sensors[first]} | dict(sensors))
    turn = matrix(sensors[anchor].mount) @ placed[anchor].mount.T
    turn = turn if np.linalg.det(turn) > 0 else np.eye(3)
    return {name: at._replace(mount=turn @ at.mount) for name, at in placed.items()}


def _usable(
    sensors: Mapping[str, Data], placed: Mapping[str, placement.Placement], acceleration: float
) -> dict[str, Data]:
    on_time = {name: replace(one, t=one.t - placed[name].offset) for name, one in sensors.items()}
    aiding = {name: one for name, one in on_time.items() if not isinstance(one, Rates)}
    gyros = [one for one in on_time.values() if isinstance(one, Rates)]
    rows = coverage.usable(aiding, gyros[:1], acceleration)
    for name in (name for name, own in rows.items() if own.sum() < FEWEST_SAMPLES):
        raise InputError(
            f"{name} has too few samples at times when the attitude is known: without a gyro that "
            "takes a tracker, or two directions at once that are not parallel"
        )
    return dict(sensors) | {n: sensors[n].take(own) for n, own in rows.items() if not own.all()}


def _check_moves(name: str, sensor: Data) -> None:
    assert not isinstance(sensor, Attitudes | Rates)
    if np.ptp(sensor.ref, axis=0).max() < 0.1:
        raise InputError(
            f"{name} gives one fixed direction, which leaves the attitude about it open; add a "
            "tracker, a magnetometer or `truth`"
        )
