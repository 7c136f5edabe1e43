"""The offset between two sensors' time tags, which a changing rate shows."""

import math
from collections.abc import Callable
from typing import Final

import numpy as np
from scipy.optimize import minimize_scalar

from starloop.bus.batch import Floats
from starloop.tools.ground.robust import median_sigma
from starloop.tools.ground.samples import Attitudes, matrix, sample_period, turns_between
from starloop.tools.ground.track import GyroTrack

_NEAR_S: Final = np.arange(-2, 2.1, 0.25)
# A wrong time scale is the usual cause of a large offset. Those are whole seconds apart, but for
# TT, which is this far from TAI, from GPS time and from UTC.
_TT_S: Final = 32.184 + np.array([0, 19, 37])
_SHIFTS_S: Final = np.unique(np.r_[np.arange(-77, 78), _NEAR_S, _TT_S, -_TT_S])
# The rise in cost, and its error, where the gyro covers too few windows.
_UNKNOWN: Final = 1e9
_WINDOWS: Final = 2000
_WINDOW_S: Final = 1.0
_RESOLUTIONS_S: Final = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)


def best_shifts(misfit: Callable[[float], float], far: bool = True) -> list[float]:
    """The shifts at the two lowest dips of a misfit and at the one nearest zero, nearest first.

    Periodic motion fits again a period later, so a far one should be taken only if it is clearly
    the better. Without `far` the search ends at 2 s.
    """
    shifts = _SHIFTS_S if far else _NEAR_S
    misfits = np.array([misfit(shift) for shift in shifts])
    padded = np.r_[np.inf, misfits, np.inf]
    dips = np.flatnonzero((misfits <= padded[:-2]) & (misfits <= padded[2:]))
    # At an end of the range the misfit may go on falling.
    dips = dips[(dips > 0) & (dips < len(shifts) - 1)]
    tried = {*dips[np.argsort(misfits[dips])[:2]], *dips[np.argsort(np.abs(shifts[dips]))[:1]]}
    bounds = (shifts[[dip - 1, dip + 1]] for dip in tried)
    found = (minimize_scalar(misfit, bounds=own, options={"xatol": 1e-3}).x for own in bounds)
    return sorted(map(float, found), key=abs)


def offset_from_gyro(tracker: Attitudes, gyro: GyroTrack) -> tuple[float, float] | None:
    """How much later a tracker's tags are than a gyro's, and to within what, by their mounts.

    None if the motion does not show it.
    """
    if len(t := tracker.t) < 10:
        return None
    # The windows do not overlap, so that their errors are nearly independent.
    lag = int(np.clip(_WINDOW_S / max(sample_period(t), 1e-6), 1, max(len(t) // 100, 1)))
    first = np.arange(0, len(t) - lag, lag * max(len(t) // (lag * _WINDOWS), 1))
    start, end = t[first], t[first + lag]
    seen = turns_between(tracker.q[first], tracker.q[first + lag])
    to_tracker = matrix(tracker.mount).T @ gyro.to_body

    def residuals(shift: float) -> Floats:
        """In sensor axes and without the gyro's bias; NaN where the gyro has no data."""
        covered = gyro.links(start - shift, end - shift) & (end > start)
        if covered.sum() < max(len(start) / 3, 8):
            return np.full(seen.shape, np.nan)
        misses = seen - gyro.summed(start - shift, end - shift) @ to_tracker.T
        rates = misses / (end - start + 1e-12)[:, None]
        return np.where(covered[:, None], rates - np.median(rates[covered], axis=0), np.nan)

    def rise_from(shift: float) -> Callable[[float], tuple[float, float]]:
        """The mean rise in cost from one shift to another, and its standard error."""
        base = residuals(shift)
        if not (known := np.isfinite(base[:, 0])).any():
            return lambda _: (_UNKNOWN, _UNKNOWN)
        # By axis, as a tracker is several times noisier about its boresight.
        noise = np.maximum(1.35 * median_sigma(base[known]), 1e-9)

        def costs(misses: Floats) -> Floats:  # Cauchy's, in which jumps count for little
            return np.asarray(np.log1p((misses / noise) ** 2).sum(axis=1))

        def rise(other: float) -> tuple[float, float]:
            rises = costs(residuals(other)) - base_costs
            if len(rises := rises[np.isfinite(rises)]) < 8:
                return _UNKNOWN, _UNKNOWN
            return float(rises.mean()), float(rises.std() / np.sqrt(len(rises)))

        base_costs = costs(base)
        return rise

    rise = rise_from(0.0)
    offset = min(
        best_shifts(lambda shift: rise(shift)[0]),
        key=lambda shift: np.dot(rise(shift), [1, 3]) + 1e-3 * abs(shift),
        default=0.0,
    )
    # At no shift, a large offset passed for noise.
    for reach in (1.0 if abs(offset) > _NEAR_S[-1] else 0.25, 0.1):
        rise, bounds = rise_from(offset), (offset - reach, offset + reach)
        offset = float(minimize_scalar(lambda s, rise=rise: rise(s)[0], bounds=bounds).x)
    rise = rise_from(offset)

    def rises_at(step: float, sigmas: float) -> bool:
        sides = [rise(offset + side) for side in (-step, step)]
        return all(mean > max(sigmas * error, 1e-3) for mean, error in sides)

    # Noise makes dips too: at some shift by chance, and between the gyro's samples, where two
    # are averaged. Only motion makes the cost go on rising, a whole number of samples further out.
    for step in _RESOLUTIONS_S:
        further = math.ceil(3 * step / gyro.period) * gyro.period
        if rises_at(step, 3) and rises_at(further, 4.5):
            return offset, step
    return None
