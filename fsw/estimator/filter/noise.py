"""The inner MMAE that identifies the gyro's noise (Lam and Crassidis section IV).

It has one filter for each point of a grid of noise levels. Unlike the paper's, the weights leak
back to the prior: otherwise hours of steady running would leave them too sure to follow a change.
"""

import math
from typing import Annotated, Final

from starloop.bus.batch import Floats
from starloop.fsw.estimator.filter import ekf
from starloop.fsw.estimator.filter.bank import update_weights
from starloop.fsw.estimator.model.blocks import RRW, SCALE_WALK
from starloop.fsw.estimator.model.dynamics import Motion
from starloop.fsw.estimator.model.gyro import Track
from starloop.fsw.estimator.model.measurements import linearise
from starloop.fsw.estimator.model.records import QUATERNION, Measurement, Model
from starloop.fsw.estimator.model.states import Filter
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array, Floats3, Floats9, Record
from starloop.fsw.maths import linear as la

# Levels of angle random walk, rate random walk and scale-factor walk that `identify_noise` tries.
NOISE_GRID: Final = (14, 4, 3)
HYPOTHESES: Final = NOISE_GRID[0] * NOISE_GRID[1] * NOISE_GRID[2]
_LEAK_S: Final = 3000.0
_TAIL: Final = 0.00135  # beyond 3σ, on one side


class Identifier(Record):
    model: Model  # with the scenario's noise, while the main one is tuned
    motion: Motion  # from one measurement to the next
    part: Motion  # the last gyro sample's part of that
    filters: Array[Filter]  # none, unless `identify_noise`
    weights: Floats
    prior: Floats
    log_likelihoods: Floats
    places: Annotated[Array[int], None, None]  # of each filter on the three grids
    marginal: Annotated[Floats, max(NOISE_GRID)]
    lowest: Floats3  # of each grid, as a multiple of the nominal level
    ratio: Floats3
    nominal: Floats3
    estimate: Floats9  # each level with its two bounds
    starts: int  # which start of the main filter it follows, or -1
    t: float
    updated_t: float


@routine
def update(inner: Identifier, t: float, number: int, m: Measurement) -> bool:
    """Fuse a measurement in every filter, and weight them by it. Returns False if one diverged."""
    model, weights, log_likelihoods = inner.model, inner.weights, inner.log_likelihoods
    leak, inner.updated_t = -math.expm1((inner.updated_t - t) / _LEAK_S), t
    for k in range(HYPOTHESES):
        f = inner.filters[k]
        linear = linearise(model, f, inner.part, model.sensors[number], m)
        log_likelihoods[k] = ekf.predict(model, f, linear)
        if not math.isfinite(log_likelihoods[k]):
            return False
        ekf.correct(model, f, m.kind != QUATERNION)
        weights[k] += leak * (inner.prior[k] - weights[k])
    update_weights(weights, log_likelihoods, HYPOTHESES, 1e-30)
    return True


@routine
def tune(inner: Identifier, model: Model, tracks: Array[Track]) -> None:
    """Give the main filters the levels that the weights now show."""
    _summarise(inner)
    arw = (inner.estimate[0] / inner.nominal[0]) ** 2
    rrw = (inner.estimate[3] / inner.nominal[1]) ** 2
    scale_walk = (inner.estimate[6] / inner.nominal[2]) ** 2
    for k in range(len(model.walks)):
        walk = inner.model.walks[k]
        factor = rrw if walk.level == RRW else scale_walk if walk.level == SCALE_WALK else 1.0
        model.walks[k].density = walk.density * factor
    for k in range(len(model.gyros)):
        number = model.gyros[k]
        gyro, nominal = model.sensors[number], inner.model.sensors[number]
        la.put(gyro.white, la.scale(la.vec(nominal.white), arw))
        la.put(gyro.bias_walk, la.scale(la.vec(nominal.bias_walk), rrw))
        tracks[k].arw = math.sqrt(max(la.vec(gyro.white)))


@routine
def _summarise(inner: Identifier) -> None:
    """The weights as levels with bounds."""
    weights, places = inner.weights, inner.places
    for axis in range(3):
        size, mean = NOISE_GRID[axis], 0.0
        for level in range(size):
            inner.marginal[level] = 0.0
        for k in range(HYPOTHESES):
            inner.marginal[places[k, axis]] += weights[k]
            mean += weights[k] * places[k, axis]
        low, high, below = 0, 0, 0.0
        for level in range(size - 1):
            below += inner.marginal[level]
            low += below < _TAIL
            high += below < 1 - _TAIL
        lowest, ratio = inner.nominal[axis] * inner.lowest[axis], inner.ratio[axis]
        la.put(
            inner.estimate,
            (lowest * ratio**mean, lowest * ratio ** (low - 0.5), lowest * ratio ** (high + 0.5)),
            3 * axis,
        )
