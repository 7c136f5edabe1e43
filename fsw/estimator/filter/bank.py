"""Up to three filters side by side, with a weight for each (Lam and Crassidis eqs. 18-35).

If they all lack an error that the scenario declares, one more filter that has it runs beside them.
This guard filter gives the covariance, and they give the estimate.
"""

import math
from typing import Final

from starloop.bus.batch import Floats
from starloop.fsw.estimator.filter import ekf, propagation
from starloop.fsw.estimator.model import dynamics, states
from starloop.fsw.estimator.model.dynamics import Motion
from starloop.fsw.estimator.model.measurements import linearise
from starloop.fsw.estimator.model.records import Measurement, Model, SensorModel
from starloop.fsw.estimator.model.states import Filter
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array, Floats3, Floats4, Floats9, Record
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.linear import Mat, Vec
from starloop.fsw.maths.rotations import Quat

# No weight falls below this, so that a filter can regain the lead.
WEIGHT_FLOOR: Final = 1e-9


class Bank(Record):
    filters: Array[Filter]  # from the smallest to the largest
    weights: Floats3
    log_likelihoods: Floats4  # each filter's log-likelihood of the current measurement
    h: Floats9  # that measurement's Jacobian on the attitude
    count: int  # how many have a weight
    running: int  # one more if there is a guard
    wide: bool  # see `fdir.modes`


@routine
def copy(source: Bank, target: Bank) -> None:
    """All but the covariances."""
    target.count, target.running, target.wide = source.count, source.running, source.wide
    la.put(target.weights, la.vec(source.weights))
    for k in range(source.running):
        f, into = source.filters[k], target.filters[k]
        ekf.copy_mean(f, into, f.n)
        for level in range(len(f.levels)):
            into.levels[level] = f.levels[level]


@routine
def propagate(model: Model, bank: Bank, motion: Motion) -> None:
    for k in range(bank.running):
        propagation.propagate(model, bank.filters[k], motion)


@routine
def predict(model: Model, bank: Bank, motion: Motion, sensor: SensorModel, m: Measurement) -> float:
    """Let each filter predict a measurement. Returns the smallest NIS."""
    least = math.inf
    for k in range(bank.running):
        f = bank.filters[k]
        linear = linearise(model, f, motion, sensor, m)
        bank.log_likelihoods[k] = ekf.predict(model, f, linear)
        la.put_mat(bank.h, linear.h)
        if not math.isfinite(bank.log_likelihoods[k]):
            return math.inf
        least = min(least, f.nis)
    return least


@routine
def correct(model: Model, bank: Bank, reorient: bool) -> None:
    """Update with the measurement that `predict` has just seen."""
    for k in range(bank.running):
        ekf.correct(model, bank.filters[k], reorient)
    if bank.count > 1:
        update_weights(bank.weights, bank.log_likelihoods, bank.count, WEIGHT_FLOOR)


@routine
def update_weights(weights: Floats, log_likelihoods: Floats, count: int, floor: float) -> None:
    """Bayes' rule (eq. 20), from log-likelihoods."""
    best, total = -math.inf, 0.0
    for k in range(count):
        best = max(best, log_likelihoods[k])
    for k in range(count):
        weights[k] *= math.exp(log_likelihoods[k] - best)
        total += weights[k]
    floored = 0.0
    for k in range(count):
        weights[k] = max(weights[k] / total, floor)
        floored += weights[k]
    for k in range(count):
        weights[k] /= floored


@routine
def leading(bank: Bank) -> int:
    """The number of the most probable filter."""
    best = 0
    for k in range(1, bank.count):
        if bank.weights[k] > bank.weights[best]:
            best = k
    return best


@routine
def leader(bank: Bank) -> Filter:
    return bank.filters[leading(bank)]


@routine
def largest(bank: Bank) -> Filter:
    return bank.filters[bank.running - 1]


@routine
def reference(bank: Bank) -> Filter:
    """The filter that is most likely to model all there is."""
    return leader(bank) if bank.wide else largest(bank)


@routine
def blend(model: Model, bank: Bank, motion: Motion) -> tuple[Quat, Mat, Vec, Vec]:
    """The mixture's attitude, its covariance, the body rate and the first gyro's bias.

    Eqs. 21 and 22, with the filters' own covariances, which eq. 22 leaves out.
    """
    best = leader(bank)
    origin = rot.quat(best.q)
    if bank.running == 1:
        rate = dynamics.body_rate(model, best, motion, False)
        return origin, states.block_cov(best, 0), rate, _bias(model, best)
    mean, rate, bias, cov = la.ZERO, la.ZERO, la.ZERO, la.NONE
    for k in range(bank.count):
        f, weight = bank.filters[k], bank.weights[k]
        offset = rot.difference(rot.quat(f.q), origin)
        mean = la.add_scaled(mean, offset, weight)
        rate = la.add_scaled(rate, dynamics.body_rate(model, f, motion, False), weight)
        bias = la.add_scaled(bias, _bias(model, f), weight)
        spread = la.mat_add_scaled(states.block_cov(f, 0), la.outer(offset, offset), 1.0)
        cov = la.mat_add_scaled(cov, spread, weight)
    cov = la.symmetrised(la.mat_add_scaled(cov, la.outer(mean, mean), -1.0))
    q = rot.turned(origin, mean)
    if bank.running > bank.count:
        offset = rot.difference(rot.quat(largest(bank).q), q)
        cov = la.mat_add_scaled(states.block_cov(largest(bank), 0), la.outer(offset, offset), 1.0)
    return q, cov, rate, bias


@routine
def _bias(model: Model, f: Filter) -> Vec:
    if not len(model.gyros):
        return la.ZERO
    gyro = model.sensors[model.gyros[0]]
    drift = states.value(f, model.at.undeclared_drift)
    if states.has(f, model.at.undeclared_drift):
        drift = la.apply(la.inverse(la.mat(f.gyros[0].to_body)), drift)
    return la.add(states.value(f, gyro.at.bias), drift)
