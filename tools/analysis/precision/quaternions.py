"""The noise about each axis of a tracker that gives only quaternions."""

from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError
from starloop.tools.ground.robust import inliers, median_sigma
from starloop.tools.ground.samples import (
    Attitudes,
    Rates,
    check_samples,
    matrix,
    rotation_vector,
)
from starloop.tools.ground.track import GyroTrack

_FEWEST_DIFFERENCES: Final = 20
_LONGEST_LAG_S: Final = 5.0
_LARGEST_GYRO_SHARE: Final = 0.1
_BLOCKS: Final = 20
_ORDER: Final = 4
# The sum of the squared autocorrelations of differences of white noise, by their order.
_OVERLAP: Final = {1: 1.5, _ORDER: 2.63}


class AxisPrecision(NamedTuple):
    """The noise about each of the tracker's axes with its 1σ, in radians.

    `sigma` holds all that changes within `lag_s`, and `white` what changes from frame to frame.
    `lag_s` is None if no gyro was used; the two are then the same.
    """

    sigma: Floats
    sigma_error: Floats
    white: Floats
    lag_s: float | None
    used: int
    rejected: int


def quaternion_precision(tracker: Attitudes, gyro: Rates | None = None) -> AxisPrecision:
    """Compare the tracker's turn between two of its frames with the gyro's.

    Real trackers' errors last for some frames, so the two are up to 5 s apart, as far as the gyro's
    own noise allows. Without a gyro, a cubic through the neighbouring frames takes its place.
    """
    check_samples("tracker", tracker)
    if len(tracker.t) < _FEWEST_DIFFERENCES + _ORDER:
        raise InputError(f"{len(tracker.t)} frames are too few to show a tracker's noise")
    period = float(np.median(np.diff(tracker.t)))
    if gyro is not None:
        check_samples("gyro", gyro)
        track = GyroTrack(gyro)
        if (near := _against_gyro(tracker, track, 1, period)) is not None:
            walk = np.max(gyro.arw) ** 2 * period
            affordable = 2 * _LARGEST_GYRO_SHARE * near.sigma.min() ** 2 / max(walk, 1e-300)
            lag = int(min(affordable, _LONGEST_LAG_S / period + 0.5, len(tracker.t) / _BLOCKS))
            far = _against_gyro(tracker, track, lag, period) if lag > 1 else None
            # A gyro that is as noisy as the tracker from one frame to the next is no help.
            if affordable > _LARGEST_GYRO_SHARE:
                return (far or near)._replace(white=near.sigma)
    return _against_neighbours(tracker, period)


def _against_gyro(
    tracker: Attitudes, track: GyroTrack, lag: int, period: float
) -> AxisPrecision | None:
    start, end = tracker.t[:-lag], tracker.t[lag:]
    rows = np.flatnonzero(track.links(start, end) & (end - start < 2 * lag * period))
    if len(rows) < _FEWEST_DIFFERENCES:
        return None
    start, end, mount = start[rows], end[rows], matrix(tracker.mount)
    attitudes, turns = matrix(tracker.q), mount.T @ track.turn(start, end) @ mount
    differences = rotation_vector(turns.mT @ attitudes[rows].mT @ attitudes[rows + lag])
    # What follows the time, the turn or the change of rate is a bias, a wrong scale or mount,
    # or an offset between the clocks.
    steps = [rotation_vector(track.turn(t - period / 2, t + period / 2)) for t in (start, end)]
    causes = np.column_stack([rotation_vector(turns), steps[1] - steps[0]])
    walk = track.walk_variance(start, end)
    # The gyro's own noise is in the causes too, and must not be fitted away.
    causes = causes[:, causes.std(axis=0) > 10 * np.sqrt(walk.mean())]
    causes = np.column_stack([end - start, causes])
    good = np.ones(len(rows), bool)
    for _ in range(3):
        fitted, _, rank, _ = np.linalg.lstsq(causes[good], differences[good])
        residuals = differences - causes @ fitted
        good = _inliers(residuals)
    squares = residuals**2 * len(rows) / (len(rows) - rank)
    return _conclude(squares / 2, walk / 2, good, 1, lag * period)


def _against_neighbours(tracker: Attitudes, period: float) -> AxisPrecision:
    """Divided differences, scaled to pass white noise unchanged."""
    windows = np.arange(len(tracker.t) - _ORDER)[:, None] + np.arange(_ORDER + 1)
    windows = windows[np.ptp(tracker.t[windows], axis=1) < 2 * _ORDER * period]
    if len(windows) < _FEWEST_DIFFERENCES:
        raise InputError("too few of the tracker's frames follow one another without a gap")
    t, attitudes = tracker.t[windows], matrix(tracker.q)
    weights = 1 / np.prod(t[:, :, None] - t[:, None, :] + np.eye(_ORDER + 1), axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    middle = attitudes[windows[:, _ORDER // 2]].mT
    residuals = np.zeros((len(windows), 3))
    for weight, rows in zip(weights.T, windows.T, strict=True):
        residuals += weight[:, None] * rotation_vector(middle @ attitudes[rows])
    return _conclude(residuals**2, np.zeros(len(windows)), _inliers(residuals), _ORDER, None)


def _inliers(residuals: Floats) -> NDArray[np.bool_]:
    if not (sigmas := median_sigma(residuals)).all():
        raise InputError("the quaternions show no noise: most repeat, or are rounded too coarsely")
    return inliers(residuals / sigmas, 3)


def _conclude(
    squares: Floats, known: Floats, good: NDArray[np.bool_], order: int, lag_s: float | None
) -> AxisPrecision:
    """The error bar is that of white noise, or the scatter between stretches if that is larger."""
    squares, used = squares[good], int(good.sum())
    total = squares.mean(axis=0)
    blocks = [block.mean(axis=0) for block in np.array_split(squares, min(_BLOCKS, used))]
    scatter = np.std(blocks, axis=0, ddof=1) / len(blocks) ** 0.5
    error = np.maximum(total * (2 * _OVERLAP[order] / used) ** 0.5, scatter)
    sigma = np.sqrt(np.maximum(total - known[good].mean(), error))
    return AxisPrecision(sigma, error / 2 / sigma, sigma, lag_s, used, len(good) - used)
