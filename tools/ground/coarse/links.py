"""The turn and the clock offset between two sensors, in closed form and from any start."""

from collections.abc import Callable
from typing import Final, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from starloop.bus.batch import Floats
from starloop.tools.ground import signals
from starloop.tools.ground.samples import (
    Attitudes,
    Directions,
    Fields,
    Rates,
    apply,
    matrix,
    sample_period,
)
from starloop.tools.ground.signals import Angles, angles, between, evenly, interpolated

FEWEST: Final = 10
# Nothing is known of a magnetometer's bias but that it is about this share of the field.
VECTOR_BIAS_SHARE: Final = 0.3

_BIAS_PER_ARW: Final = 100.0
_POINTS: Final = 400
# Wide enough for GPS time or TAI taken as UTC.
_SHIFTS_S: Final = np.unique(np.r_[np.arange(-58, 59, 2), np.arange(-1.5, 1.6, 0.25)])
_WINDOW_TURN: Final = 0.2
_LONGEST_WINDOW_S: Final = 30.0


class Link(NamedTuple):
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


Linker = Callable[[float], Link | None]


def at_best_offset(link: Linker) -> Link | None:
    """An offset is taken only where it clearly fits better than none."""
    plain = link(0.0)
    if plain is None:
        return None

    def misfit(shift: float) -> float:
        found = link(shift)
        return found.misfit if found and found.pairs > plain.pairs / 2 else 1e3

    misfits = np.array([misfit(shift) for shift in _SHIFTS_S])
    # Periodic motion fits again a period later, so a far shift must be clearly the better.
    padded = np.r_[np.inf, misfits, np.inf]
    dips = np.flatnonzero((misfits <= padded[:-2]) & (misfits <= padded[2:]))
    tried = {*dips[np.argsort(misfits[dips])[:2]], dips[np.abs(_SHIFTS_S[dips]).argmin()]}
    best, least = 0.0, plain.misfit * max(1 - 3 / plain.pairs**0.5, 0.3)
    for dip in sorted(tried, key=lambda k: abs(_SHIFTS_S[k])):
        bounds = _SHIFTS_S[max(dip - 1, 0)], _SHIFTS_S[min(dip + 1, len(_SHIFTS_S) - 1)]
        fit = minimize_scalar(misfit, bounds=bounds, method="bounded", options={"xatol": 1e-3})
        if fit.fun < least * (0.5 if abs(fit.x) > 0.5 else 0.9):
            best, least = float(fit.x), fit.fun
    return (link(best) or plain)._replace(offset=best)


def of_attitudes(first: Attitudes, second: Attitudes) -> Linker:
    """The mean of the relative attitudes. The faster sensor is interpolated."""
    swapped = sample_period(second.t) > sample_period(first.t)
    slow, fast, sign = (second, first, -1) if swapped else (first, second, 1)
    shared = np.flatnonzero(interpolated(fast.t, fast.q, slow.t)[1])
    rows = shared[evenly(len(shared), _POINTS)]

    def link(shift: float) -> Link | None:
        other, known = interpolated(fast.t, fast.q, slow.t[rows] + sign * shift)
        if known.sum() < FEWEST:
            return None
        own = slow.q[rows][known]
        relative = between(other[known], own) if swapped else between(own, other[known])
        few = relative[evenly(len(relative), 15)]
        mean = few[np.median(np.abs(few @ relative.T), axis=1).argmax()]
        for _ in range(2):
            misses = np.linalg.norm(between(mean, relative)[:, :3], axis=1)
            kept = relative[misses <= 3 * np.median(misses)]
            mean = np.sign(kept @ mean) @ kept
            mean /= np.linalg.norm(mean)
        moved = np.linalg.norm(angles(between(own[len(own) // 2], own)), axis=1)
        return Link(matrix(mean), 2 * _typical(misses), _typical(moved), len(relative))

    return link if len(rows) else lambda _: None


def of_direction(tracker: Attitudes, sensor: Directions, nominal: Floats) -> Linker:
    """Wahba's problem on the observations, and the references in the tracker's axes."""
    shared = np.flatnonzero(interpolated(tracker.t, tracker.q, sensor.t)[1])
    rows, vector = shared[evenly(len(shared), _POINTS)], isinstance(sensor, Fields)
    length = float(np.median(np.linalg.norm(sensor.ref, axis=1)))

    def link(shift: float) -> Link | None:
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
    own, other = Angles(first), Angles(second)
    while True:
        starts = np.linspace(start, end - window, int(min(4 * (end - start) / window, 4 * _POINTS)))
        x, covered = own.mean_rates(starts, window)
        # Frequent gaps leave only short windows whole.
        whole = covered & other.mean_rates(starts, window)[1]
        if whole.sum() > len(whole) / 4 or window < 2 * np.median(first.dt):
            break
        window /= 2
    each = min((end - start) / window / max(len(starts), 1), 1.0)

    def link(shift: float) -> Link | None:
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
) -> Link:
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
            sigma = _typical(np.linalg.norm(gain * dx @ left @ right - dy, axis=1)) + 1e-12
        profile = (left * strengths * real) @ right * count / sigma**2
        profile += np.outer(x_mean, y_mean) / (bias_sigma**2 + sigma**2 / count)
        handed = bool(np.linalg.svd(profile, compute_uv=False)[2] > 5 + 1e-13 * abs(profile).max())
        reflects = may_reflect and handed and np.linalg.det(profile) < 0
        left, _, right = np.linalg.svd(profile + nominal * max(0.5, 1e-13 * abs(profile).max()))
        if (np.linalg.det(left @ right) < 0) != reflects:
            left[:, 2] *= -1
        turn = left @ right
        bias = (y_mean - gain * x_mean @ turn) / (1 + sigma**2 / count / bias_sigma**2)
        misses = np.linalg.norm(y - gain * x @ turn - bias, axis=1)
        sigma = _typical(misses) + 1e-12
        # A row of fast motion may miss by a share of itself: the scale is yet to be found.
        weights = 1 / (1 + misses**2 / ((3 * sigma) ** 2 + 0.03**2 * np.sum(dx**2, axis=1)))
    # Means, not medians: the motion may be brief, and only it shows a misfit.
    misfit, signal = (_trimmed(np.linalg.norm(v, axis=1)) for v in (misses[:, None], dx))
    return Link(turn, misfit, signal, count, bias, np.full(3, gain), handed=handed)


def _typical(sizes: Floats) -> float:
    return float(np.median(sizes))


def _trimmed(sizes: Floats) -> float:
    return float(np.mean(np.sort(sizes)[: max(int(0.95 * len(sizes)), 1)]))
