"""Tests of whether a sensor's innovations are the white noise that the filter expects."""

import math
from typing import Final

from starloop.fsw.estimator.fdir.records import HORIZONS, Tests, Watch
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array
from starloop.fsw.maths import linear as la
from starloop.fsw.maths.linear import Mat, Vec

_FADING: Final = 64.0
_LAG_FADING: Final = 256.0
# The NIS per degree of freedom counts up to this, so that a few outliers weigh little.
_CLIP: Final = 4.0


@routine
def watch_mean(tests: Tests, z: Vec) -> tuple[int, float]:
    """Which running mean of the whitened innovation z is the least likely, and its χ²."""
    worst, largest = 0, 0.0
    for k in range(len(HORIZONS)):
        mean = la.vec(tests.means[k])
        mean = la.add_scaled(mean, la.sub(z, mean), 1 / HORIZONS[k])
        la.put(tests.means[k], mean)
        chi2 = la.dot(mean, mean) * (2 * HORIZONS[k] - 1)
        if chi2 > largest:
            worst, largest = k, chi2
    return worst, largest


@routine
def as_turn(tests: Tests, mean: Vec) -> Vec:
    """The least turn of the body that would cause a whitened innovation."""
    a = la.mat(tests.jacobian)
    return _solve(la.product(la.transpose(a), a), la.apply_transposed(a, mean))


@routine
def split_means(watches: Array[Watch], horizon: int) -> tuple[float, float, float]:
    """The χ² of all means that one error of the attitude explains, the rest, and that error."""
    information, pull, total = la.NONE, la.ZERO, 0.0
    for watch in watches:
        a, mean = la.mat(watch.tests.jacobian), la.vec(watch.tests.means[horizon])
        if not watch.rejections:
            information = la.mat_add_scaled(information, la.product(la.transpose(a), a), 1.0)
            pull, total = la.add(pull, la.apply_transposed(a, mean)), total + la.dot(mean, mean)
    turn, samples = _solve(information, pull), 2 * HORIZONS[horizon] - 1
    common = la.dot(pull, turn)
    return common * samples, (total - common) * samples, la.norm(turn)


@routine
def watch_along_rate(tests: Tests, z: Vec, regressor: Vec, limit: float) -> Vec:
    """The part of z that follows the regressor, if that is beyond the χ² limit, or else zero."""
    keep = 1 - 1 / _FADING
    tests.along_rate = keep * tests.along_rate + la.dot(z, regressor)
    tests.along_rate_variance = keep**2 * tests.along_rate_variance + la.dot(regressor, regressor)
    if tests.along_rate**2 > limit * tests.along_rate_variance > 1e-200:
        return la.scale(regressor, 0.5 * tests.along_rate / tests.along_rate_variance)
    return la.ZERO


@routine
def excess(nis: float, dof: int) -> float:
    return min(nis / dof, _CLIP) - 1.0


@routine
def watch_variance(tests: Tests, nis: float, dof: int, sigmas: float) -> bool:
    """By Wilson and Hilferty's cube root, under which a χ² is nearly normal far into its tail."""
    tests.excess += (excess(nis, dof) - tests.excess) / _FADING
    variance = 2 / (9 * dof * (2 * _FADING - 1))
    # A fading sum is more skewed than a χ² of the same variance, which the 1.1 allows for.
    return 1 + tests.excess > (1 + 1.1 * sigmas * math.sqrt(variance)) ** 3


@routine
def watch_lag(tests: Tests, z: Vec, dof: int, sigmas: float) -> bool:
    """Whether each innovation resembles the one before."""
    tests.lagged += (la.dot(z, la.vec(tests.last)) / dof - tests.lagged) / _LAG_FADING
    # Likewise, for the tail of a product.
    return tests.lagged > 1.2 * sigmas / math.sqrt(dof * (2 * _LAG_FADING - 1))


@routine
def _solve(information: Mat, pull: Vec) -> Vec:
    """Least squares, where an axis may be unobserved."""
    regular = la.mat_add_scaled(information, la.EYE, 1e-9 * la.trace(information) + 1e-100)
    return la.apply(la.inverse_spd(regular), pull)
