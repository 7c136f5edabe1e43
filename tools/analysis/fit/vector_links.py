"""Links between sensors where none gives a whole attitude.

They rest on angles and lengths, which do not depend on the attitude. These equations have several
minima, so each is solved from the best of many turns.
"""

from collections.abc import Callable
from typing import Final

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Floats
from starloop.tools.analysis.fit import signals
from starloop.tools.analysis.fit.links import FEWEST, VECTOR_BIAS_SHARE, Link, bias_prior
from starloop.tools.analysis.fit.signals import Angles, evenly, interpolated
from starloop.tools.analysis.measurements.extract import unit
from starloop.tools.analysis.measurements.samples import (
    Attitudes,
    Directions,
    Fields,
    Rates,
    apply,
    best_attitudes,
    turn,
)

_POINTS: Final = 400
_STARTS: Final = 6
_SCALE_SIGMA: Final = 0.05
_LEAST_SEPARATION: Final = 0.25
_TURNS: Final = Rotation.create_group("I").as_matrix()

# From a turn and the other parameters, in units of their priors, to residuals in radians.
Residuals = Callable[[Floats, Floats], Floats]


def by_length(sensor: Directions) -> tuple[Floats, Floats]:
    """A vector sensor's bias and gain, from the length of what it reads."""
    if not isinstance(sensor, Fields):
        return np.zeros(3), np.ones(3)
    rows = evenly(len(sensor.t), _POINTS)
    lengths = np.linalg.norm(sensor.ref[rows], axis=1)

    def errors(p: Floats) -> tuple[Floats, Floats]:
        return p[:3] * VECTOR_BIAS_SHARE * lengths.mean(), 1 + p[3:] * _SCALE_SIGMA

    def residuals(_: Floats, p: Floats) -> Floats:
        bias, gain = errors(p)
        return np.asarray(np.linalg.norm((sensor.obs[rows] - bias) / gain, axis=1) / lengths - 1)

    return errors(_solve(residuals, np.eye(3), 6)[1])


def of_pair(first: Directions, second: Directions, nominal: Floats) -> Link | None:
    """The angle between two observations is that between their references."""
    _, a, a_ref, b, b_ref = _together(first, second)
    if len(a) < FEWEST:
        return None
    rows = evenly(len(a), _POINTS)
    cosines = np.sum(a_ref * b_ref, axis=1)[rows]

    def residuals(rotation: Floats, _: Floats) -> Floats:
        return np.asarray(np.sum(a[rows] * (b[rows] @ rotation.T), axis=1) - cosines)

    rotation, _, misfit = _from_any_start(residuals, nominal, 0, may_reflect=False)
    return Link(rotation, misfit, float(np.std(cosines)), len(rows))


def as_tracker(first: Directions, second: Directions, rotation: Floats) -> Attitudes:
    """The first sensor's attitude wherever the two directions give one."""
    t, a, a_ref, b, b_ref = _together(first, second)
    apart = np.linalg.norm(np.cross(a_ref, b_ref), axis=1) > _LEAST_SEPARATION
    profiles = a_ref[:, :, None] * a[:, None] + b_ref[:, :, None] * (b @ rotation.T)[:, None]
    q = Rotation.from_matrix(best_attitudes(profiles)).as_quat()
    return Attitudes(t[apart], q[apart], np.eye(3))


def of_gyro(sensor: Directions, gyro: Rates, nominal: Floats) -> Link | None:
    """Two observations, joined by the gyro, are as far apart as their references."""
    fast = max(float(np.quantile(np.linalg.norm(gyro.rate, axis=1), 0.9)), 1e-3)
    window = max(0.2 / fast, signals.period(sensor.t))
    rows = evenly(len(sensor.t), _POINTS)
    later, known = interpolated(sensor.t, np.c_[sensor.obs, sensor.ref], sensor.t[rows] + window)
    rates, covered = Angles(gyro).mean_rates(sensor.t[rows], window)
    if (known := known & covered).sum() < FEWEST:
        return None
    before, after = unit(sensor.obs[rows][known]), unit(later[known, :3])
    moved = np.linalg.norm(unit(sensor.ref[rows][known]) - unit(later[known, 3:]), axis=1)
    bias_sigma = bias_prior(gyro)

    def residuals(rotation: Floats, p: Floats) -> Floats:
        turns = turn((rates[known] - p * bias_sigma) @ rotation.T * window)
        return np.asarray(np.linalg.norm(apply(turns, after) - before, axis=1) - moved)

    rotation, p, misfit = _from_any_start(residuals, nominal, 3, may_reflect=True)
    signal = float(np.median(np.linalg.norm(after - before, axis=1)))
    return Link(rotation, misfit, signal, len(before), p * bias_sigma)


def _together(first: Directions, second: Directions) -> tuple[Floats, ...]:
    other, known = interpolated(second.t, np.c_[second.obs, second.ref], first.t)
    vectors = first.obs, first.ref, other[:, :3], other[:, 3:]
    return first.t[known], *(unit(v[known]) for v in vectors)


def _from_any_start(
    residuals: Residuals, nominal: Floats, more: int, may_reflect: bool
) -> tuple[Floats, Floats, float]:
    """Another minimum than the one nearest `nominal` is taken only if it is clearly lower."""
    best = _solve(residuals, nominal, more)
    for sign in (1, -1)[: 1 + may_reflect]:
        misfits = [np.median(np.abs(residuals(sign * start, np.zeros(more)))) for start in _TURNS]
        for start in _TURNS[np.argsort(misfits)[:_STARTS]]:
            if (found := _solve(residuals, sign * start, more))[2] < 0.75 * best[2]:
                best = found
    return best


def _solve(residuals: Residuals, start: Floats, more: int) -> tuple[Floats, Floats, float]:
    def misses(p: Floats) -> Floats:
        return residuals(turn(p[:3]) @ start, p[3:])

    p = np.zeros(3 + more)
    for _ in range(3):
        sigma = signals.MAD_TO_SIGMA * float(np.median(np.abs(misses(p)))) + 1e-9
        p = least_squares(
            lambda p, sigma=sigma: np.r_[np.arcsinh(misses(p) / sigma), p], p, max_nfev=15
        ).x
    return turn(p[:3]) @ start, p[3:], float(np.median(np.abs(misses(p))))
