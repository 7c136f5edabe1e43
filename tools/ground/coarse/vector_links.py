"""Links between sensors where none gives a whole attitude.

They rest on angles and lengths, which do not depend on the attitude. These equations have several
minima, so each is solved from a linear guess and from the best of many turns.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Final, NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Floats
from starloop.tools.ground.coarse.links import (
    FEWEST,
    VECTOR_BIAS_SHARE,
    Relation,
    at_best_offset,
    bias_prior,
)
from starloop.tools.ground.robust import median_sigma
from starloop.tools.ground.samples import (
    Attitudes,
    Directions,
    Fields,
    Rates,
    apply,
    best_attitudes,
    cross_matrix,
    sample_period,
    turn,
    unit,
)
from starloop.tools.ground.signals import evenly, interpolated
from starloop.tools.ground.track import GyroTrack

_POINTS: Final = 400
_STARTS: Final = 6
_SCALE_SIGMA: Final = 0.05
_LEAST_SEPARATION: Final = 0.25
_TURNS: Final = Rotation.create_group("I").as_matrix()
_FAR_OFFSET_S: Final = 0.5

# From a turn and the other parameters, in units of their priors, to residuals in radians.
Residuals = Callable[[Floats, Floats], Floats]


class _Equations(NamedTuple):
    residuals: Residuals
    signal: float
    guess: Floats
    """The turn by linear least squares."""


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


def of_pair(first: Directions, second: Directions, nominal: Floats) -> Relation | None:
    """The angle between two observations is that between their references."""

    def problem(shift: float) -> _Equations | None:
        _, a, a_ref, b, b_ref = _together(first, replace(second, t=second.t - shift), _POINTS)
        if len(a) < FEWEST:
            return None
        cosines = np.sum(a_ref * b_ref, axis=1)
        # They are linear in the nine elements, which gives a start if the motion is rich enough.
        terms = (a[:, :, None] * b[:, None]).reshape(-1, 9)
        guess = best_attitudes(np.linalg.lstsq(terms, cosines)[0].reshape(3, 3))
        return _Equations(
            lambda rotation, _: terms @ rotation.ravel() - cosines, float(np.std(cosines)), guess
        )

    return _link(problem, nominal, np.zeros(0), may_reflect=False)


def as_tracker(first: Directions, second: Directions, rotation: Floats) -> Attitudes:
    """The first sensor's attitude wherever the two directions give one."""
    t, a, a_ref, b, b_ref = _together(first, second)
    apart = np.linalg.norm(np.cross(a_ref, b_ref), axis=1) > _LEAST_SEPARATION
    profiles = a_ref[:, :, None] * a[:, None] + b_ref[:, :, None] * (b @ rotation.T)[:, None]
    q = Rotation.from_matrix(best_attitudes(profiles)).as_quat()
    return Attitudes(t[apart], q[apart], np.eye(3))


def of_gyro(sensor: Directions, gyro: Rates, nominal: Floats) -> Relation | None:
    """Two observations, joined by the gyro, are as far apart as their references."""
    fast = max(float(np.quantile(np.linalg.norm(gyro.rate, axis=1), 0.9)), 1e-3)
    window = max(0.2 / fast, sample_period(sensor.t))
    rows = evenly(len(sensor.t), _POINTS)
    later, known = interpolated(sensor.t, np.c_[sensor.obs, sensor.ref], sensor.t[rows] + window)
    track, bias_sigma = GyroTrack(gyro), bias_prior(gyro)

    def problem(shift: float) -> _Equations | None:
        rates, used = track.mean_rates(sensor.t[rows] + shift, window)
        if (used := used & known).sum() < FEWEST:
            return None
        before, after, rates = unit(sensor.obs[rows][used]), unit(later[used, :3]), rates[used]
        moved = np.linalg.norm(unit(sensor.ref[rows][used]) - unit(later[used, 3:]), axis=1)

        def residuals(rotation: Floats, p: Floats) -> Floats:
            turns = turn((rates - p * bias_sigma) @ rotation.T * window)
            return np.asarray(np.linalg.norm(apply(turns, after) - before, axis=1) - moved)

        # If the reference stands still, the chord is linear in the nine elements.
        terms = cross_matrix(after + before)[..., None] * rates[:, None, None] * window / 2
        guess = np.linalg.lstsq(terms.reshape(-1, 9), (after - before).ravel())[0].reshape(3, 3)
        left, _, right = np.linalg.svd(guess)
        signal = float(np.median(np.linalg.norm(after - before, axis=1)))
        return _Equations(residuals, signal, left @ right)

    return _link(problem, nominal, np.full(3, bias_sigma), may_reflect=True)


def _together(first: Directions, second: Directions, most: int | None = None) -> tuple[Floats, ...]:
    other, shared = interpolated(second.t, np.c_[second.obs, second.ref], first.t)
    known = np.flatnonzero(shared)[evenly(int(shared.sum()), most or len(shared))]
    vectors = first.obs, first.ref, other[:, :3], other[:, 3:]
    return first.t[known], *(unit(v[known]) for v in vectors)


def _link(
    problem: Callable[[float], _Equations | None],
    nominal: Floats,
    priors: Floats,
    may_reflect: bool,
) -> Relation | None:
    """`problem` is that for a clock offset, and `priors` are the σ of the bias, if it has one."""
    more = len(priors)

    def rough(shift: float) -> Relation | None:
        if (own := problem(shift)) is None:
            return None
        misses = own.residuals(own.guess, np.zeros(more))
        return Relation(own.guess, float(np.mean(np.abs(misses))), own.signal, len(misses))

    if (near := at_best_offset(rough, nominal)) is None or (best := problem(near.offset)) is None:
        return None
    rotation, p, misfit = _from_any_start(best, nominal, more, may_reflect)
    # In a steady spin an offset is the same as a turn, and the guess may prefer any by chance.
    if abs(near.offset) > _FAR_OFFSET_S and (plain := problem(0.0)):
        on_time = _from_any_start(plain, nominal, more, may_reflect)
        if misfit > 0.5 * on_time[2]:
            (rotation, p, misfit), near = on_time, near._replace(offset=0.0)
    return near._replace(turn=rotation, misfit=misfit, bias=p * priors if more else near.bias)


def _from_any_start(
    problem: _Equations, nominal: Floats, more: int, may_reflect: bool
) -> tuple[Floats, Floats, float]:
    """Another minimum than the one nearest `nominal` is taken only if it is clearly lower."""
    residuals, starts = problem.residuals, [problem.guess]
    for sign in (1, -1)[: 1 + may_reflect]:
        misfits = [np.median(np.abs(residuals(sign * start, np.zeros(more)))) for start in _TURNS]
        starts += list(sign * _TURNS[np.argsort(misfits)[:_STARTS]])
    best = _solve(residuals, nominal, more)
    for start in starts:
        if (found := _solve(residuals, start, more))[2] < 0.75 * best[2]:
            best = found
    return best


def _solve(residuals: Residuals, start: Floats, more: int) -> tuple[Floats, Floats, float]:
    def misses(p: Floats) -> Floats:
        return residuals(turn(p[:3]) @ start, p[3:])

    p = np.zeros(3 + more)
    for _ in range(3):
        sigma = float(median_sigma(misses(p))) + 1e-9
        p = least_squares(
            lambda p, sigma=sigma: np.r_[np.arcsinh(misses(p) / sigma), p], p, max_nfev=15
        ).x
    return turn(p[:3]) @ start, p[3:], float(np.median(np.abs(misses(p))))
