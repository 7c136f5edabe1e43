"""The turn and the clock offset between two sensors, in closed form and from any start."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Final, NamedTuple

import numpy as np

from starloop.bus.batch import Floats
from starloop.tools.ground import signals
from starloop.tools.ground.coarse.offset import best_shifts
from starloop.tools.ground.robust import inliers
from starloop.tools.ground.samples import (
    Attitudes,
    Directions,
    Fields,
    Rates,
    apply,
    between,
    matrix,
    norms,
    sample_period,
    turns_between,
)
from starloop.tools.ground.signals import evenly, interpolated
from starloop.tools.ground.track import GyroTrack

FEWEST: Final = 10
# Nothing is known of a magnetometer's bias but that it is about this share of the field.
VECTOR_BIAS_SHARE: Final = 0.3

_BIAS_PER_ARW: Final = 100.0
_POINTS: Final = 400
# A near offset fits if it leaves this share of the motion, and clearly more so far to each side.
_EXPLAINED: Final = 0.1
_BESIDE_S: Final = 2.0
_NEAR: Final = 0.15
_AS_STATED: Final = 2**-1.2
_WINDOW_TURN: Final = 0.2
_LONGEST_WINDOW_S: Final = 30.0


class Relation(NamedTuple):
    """How a second sensor stands to a first. It reads `gain * turn.T @ x + bias`."""

    turn: Floats
    """From the second's axes to the first's. It is a reflection if those are left-handed."""
    misfit: float
    """The typical residual, in radians."""
    signal: float
    """How much the compared quantity varies, likewise."""
    pairs: float
    """How many independent pairs of values were compared."""
    bias: Floats = np.zeros(3)
    gain: Floats = np.ones(3)
    offset: float = 0.0
    """The second's time tags less the first's."""
    handed: bool = True
    """Whether the data tells right-handed axes from left-handed ones."""

    def cost(self, nominal: Floats) -> float:
        """The misfit, or less for coming out at the stated mounts and at the stated scale."""
        as_stated = np.linalg.norm(self.turn - nominal), np.abs(self.gain - 1).max()
        return float((self.misfit + 1e-9) * _AS_STATED ** np.sum(np.less(as_stated, _NEAR)))


Linker = Callable[[float], Relation | None]


def at_best_offset(link: Linker, nominal: Floats) -> Relation | None:
    return at_best_offsets([link], nominal)[0]


def at_best_offsets(linkers: Sequence[Linker], nominal: Floats) -> list[Relation | None]:
    """For several readings of two sensors. Far offsets are tried unless a near one fits."""
    linkers = [cache(link) for link in linkers]
    near = [_searched(link, nominal, far=False) for link in linkers]
    for link, found in zip(linkers, near, strict=True):
        if found and found.misfit < _EXPLAINED * found.signal:
            beside = (link(found.offset + side) for side in (-_BESIDE_S, _BESIDE_S))
            if all(one and one.misfit > 2 * found.misfit for one in beside):
                return near
    return [_searched(link, nominal, far=True) for link in linkers]


def _searched(link: Linker, nominal: Floats, far: bool) -> Relation | None:
    """An offset is taken only where it clearly fits better than none."""
    if (plain := link(0.0)) is None:
        return None

    def misfit(shift: float) -> float:
        found = link(shift)
        return found.misfit if found and found.pairs > plain.pairs / 2 else 1e3

    best, least = plain, plain.cost(nominal) * max(1 - 3 / plain.pairs**0.5, 0.3)
    for shift in best_shifts(misfit, far):
        found, margin = link(shift), 0.5 if abs(shift) > 0.5 else 0.9
        if found and found.pairs > plain.pairs / 2 and found.cost(nominal) < least * margin:
            best, least = found._replace(offset=shift), found.cost(nominal)
    return best


def of_attitudes(first: Attitudes, second: Attitudes) -> Linker:
    """The mean of the relative attitudes. The faster sensor is interpolated."""
    swapped = sample_period(second.t) > sample_period(first.t)
    slow, fast, sign = (second, first, -1) if swapped else (first, second, 1)
    shared = np.flatnonzero(interpolated(fast.t, fast.q, slow.t)[1])
    if not len(rows := shared[evenly(len(shared), _POINTS)]):
        return lambda _: None
    moved = _typical(norms(turns_between(slow.q[rows[len(rows) // 2]], slow.q[rows])))

    def link(shift: float) -> Relation | None:
        other, known = interpolated(fast.t, fast.q, slow.t[rows] + sign * shift)
        if known.sum() < FEWEST:
            return None
        own = slow.q[rows][known]
        relative = between(other[known], own) if swapped else between(own, other[known])
        few = relative[evenly(len(relative), 15)]
        mean = few[np.median(np.abs(few @ relative.T), axis=1).argmax()]
        for _ in range(2):
            misses = 2 * between(mean, relative)[:, :3]
            kept = relative[inliers(misses, 3)]
            mean = np.sign(kept @ mean) @ kept
            mean /= np.linalg.norm(mean)
        return Relation(matrix(mean), _typical(norms(misses)), moved, len(relative))

    return link


def of_direction(tracker: Attitudes, sensor: Directions, nominal: Floats) -> Linker:
    """Wahba's problem on the observations, and the references in the tracker's axes."""
    shared = np.flatnonzero(interpolated(tracker.t, tracker.q, sensor.t)[1])
    rows, vector = shared[evenly(len(shared), _POINTS)], isinstance(sensor, Fields)
    length = float(np.median(np.linalg.norm(sensor.ref, axis=1)))

    def link(shift: float) -> Relation | None:
        q, known = interpolated(tracker.t, tracker.q, sensor.t[rows] - shift)
        if known.sum() < FEWEST:
            return None
        x, y = apply(matrix(q[known]).mT, sensor.ref[rows][known]), sensor.obs[rows][known]
        bias_sigma = VECTOR_BIAS_SHARE if vector else 1e-6
        found = wahba(x / length, y / length, bias_sigma, nominal, vector, len(x))
        return found._replace(bias=found.bias * length)

    return link if len(rows) else lambda _: None


def of_rates(
    first: Rates, second: Rates, nominal: Floats, may_reflect: bool, bias_sigma: float = 0.0
) -> Linker:
    """Wahba's problem on the mean rates over windows."""
    start, end = max(first.t[0], second.t[0]), min(first.t[-1], second.t[-1])
    if end <= start:
        return lambda _: None
    fast = max(float(np.quantile(np.linalg.norm(second.rate, axis=1), 0.9)), 1e-9)
    window = min(_WINDOW_TURN / fast, _LONGEST_WINDOW_S, (end - start) / (3 * FEWEST))
    window = max(window, float(np.median(first.dt)), float(np.median(second.dt)))
    bias_sigma = bias_sigma or bias_prior(second)
    own, other = GyroTrack(first), GyroTrack(second)
    while True:
        starts = np.linspace(start, end - window, int(min(4 * (end - start) / window, 4 * _POINTS)))
        x, covered = own.mean_rates(starts, window)
        # Frequent gaps leave only short windows whole.
        whole = covered & other.mean_rates(starts, window)[1]
        if whole.sum() > len(whole) / 4 or window < 2 * np.median(first.dt):
            break
        window /= 2
    each = min((end - start) / window / max(len(starts), 1), 1.0)

    def link(shift: float) -> Relation | None:
        y, known = other.mean_rates(starts + shift, window)
        if (count := np.sum(known := known & covered) * each) < FEWEST / 2:
            return None
        found = wahba(x[known], y[known], bias_sigma, nominal, may_reflect, count)
        return found._replace(misfit=found.misfit * window, signal=found.signal * window)

    return link


def bias_prior(gyro: Rates) -> float:
    """Nothing is known of a gyro's bias but its grade, which its noise shows."""
    return _BIAS_PER_ARW * max(float(signals.angle_random_walk(gyro).max()), 1e-8)


def wahba(
    x: Floats, y: Floats, bias_sigma: float, nominal: Floats, may_reflect: bool, count: float
) -> Relation:
    """y = gain · turnᵀ x + bias, whatever the outliers. `count` is how many rows are independent.

    The changes in x and y decide. What they leave open is decided by the means, as far as the bias
    is small, and the rest by `nominal`, whose size is its weight.
    """
    weights, sigma = np.ones(len(x)), None
    for _ in range(4):
        weights /= weights.sum()
        x_mean, y_mean = weights @ x, weights @ y
        dx, dy = x - x_mean, y - y_mean
        left, strengths, right = np.linalg.svd((dx.T * weights) @ dy)
        x_power, y_power = weights @ (dx @ left) ** 2, weights @ (dy @ right.T) ** 2
        # Noise alone correlates too, by about 1/√count.
        real = strengths > min(5 / count**0.5, 0.95) * np.sqrt(x_power * y_power)
        gain = float(np.sqrt(y_power[0] / x_power[0])) if real[0] else 1.0
        gain = gain if strengths[0] ** 2 > 0.999 * x_power[0] * y_power[0] else 1.0
        if sigma is None:
            sigma = _typical(norms(gain * dx @ left @ right - dy)) + 1e-12
        profile = (left * strengths * real) @ right * count / sigma**2
        profile += np.outer(x_mean, y_mean) / (bias_sigma**2 + sigma**2 / count)
        handed = bool(np.linalg.svd(profile, compute_uv=False)[2] > 5 + 1e-13 * abs(profile).max())
        reflects = may_reflect and handed and np.linalg.det(profile) < 0
        left, _, right = np.linalg.svd(profile + nominal * max(0.5, 1e-13 * abs(profile).max()))
        if (np.linalg.det(left @ right) < 0) != reflects:
            left[:, 2] *= -1
        turn = left @ right
        bias = (y_mean - gain * x_mean @ turn) / (1 + sigma**2 / count / bias_sigma**2)
        misses = norms(y - gain * x @ turn - bias)
        sigma = _typical(misses) + 1e-12
        # A row of fast motion may miss by a share of itself: the scale is yet to be found.
        weights = 1 / (1 + misses**2 / ((3 * sigma) ** 2 + 0.03**2 * np.sum(dx**2, axis=1)))
    # Means, not medians: the motion may be brief, and only it shows a misfit.
    misfit, signal = _trimmed(misses), _trimmed(norms(dx))
    return Relation(turn, misfit, signal, count, bias, np.full(3, gain), handed=handed)


def _typical(sizes: Floats) -> float:
    return float(np.median(sizes))


def _trimmed(sizes: Floats) -> float:
    return float(np.mean(np.sort(sizes)[: max(int(0.95 * len(sizes)), 1)]))
