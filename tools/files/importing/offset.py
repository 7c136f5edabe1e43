"""The offset between the time tags of a gyro and of quaternions, which a changing rate shows."""

import math
from typing import Final

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Floats
from starloop.fsw.devices.sensor import Sensor
from starloop.tools.files.importing.evidence import FIT_ADVICE, Turns, turns_between
from starloop.tools.files.series import Series
from starloop.tools.files.times import SECOND

_WINDOWS: Final = 2000
_WINDOW_S: Final = 1.0
# As far as TT is from UTC, since a wrong scale is the usual cause of a large offset.
_SHIFTS_S: Final = np.unique(np.r_[np.arange(-75, 76), np.arange(-2, 2, 0.1).round(1)])
_RESOLUTIONS_S: Final = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)


def report_offset(
    series: Series, gyro: Turns, mount: Rotation, own: Sensor | None, of_gyro: Sensor
) -> None:
    """Warn of what the two sensors' declared clock offsets leave unexplained."""
    valid, report = series["valid"], series.report
    found = find_offset(series.ns[valid] / SECOND, series["q"][valid], gyro, mount)
    if found is None:
        report.read.append("no time offset from the gyro can be seen in this motion")
        return
    offset, resolution = found
    report.time_offset_s = offset
    note = f"time offset: its tags are {offset:+.3f} s from the gyro's, to within {resolution:g} s"
    known = (own.clock_offset_s if own else 0.0) - of_gyro.clock_offset_s
    sigma = math.hypot(own.clock_offset_sigma_s if own else 0.0, of_gyro.clock_offset_sigma_s)
    note += f", of which clock_offset_s declares {known:+.3f} s" * bool(known)
    report.read.append(note)
    if abs(rest := offset - known) > max(resolution, 0.02, 3 * sigma):
        option = report.option("time_offset_s", round(series.spec.time_offset_s - rest, 3))
        scales = ", and check the time scales" * (abs(rest) > 10)
        what = "the rest" if known else "it"
        report.warnings.append(f"{note}; to remove {what}, {option}{scales}; {FIT_ADVICE}")


def find_offset(t: Floats, q: Floats, gyro: Turns, mount: Rotation) -> tuple[float, float] | None:
    """How much later the quaternions' tags are than the gyro's, and to within what."""
    if len(t) < 10:
        return None
    # The windows do not overlap, so that their errors are nearly independent.
    lag = int(np.clip(_WINDOW_S / max(np.median(np.diff(t)), 1e-6), 1, max(len(t) // 100, 1)))
    first = np.arange(0, len(t) - lag, lag * max(len(t) // (lag * _WINDOWS), 1))
    start, end, seen = t[first], t[first + lag], turns_between(q, first, first + lag, mount)

    def residuals(shift: float) -> Floats:
        """In sensor axes and without the gyro's bias; NaN where the gyro has no data."""
        covered = gyro.covers(start - shift, end - shift)
        if covered.sum() < max(len(start) / 3, 8):
            return np.full(seen.shape, np.nan)
        rates = (seen - gyro.between(start - shift, end - shift)) / (end - start + 1e-12)[:, None]
        rates = (rates - np.median(rates[covered], axis=0)) @ mount.as_matrix()
        return np.where(covered[:, None], rates, np.nan)

    def noise_at(shift: float) -> Floats:
        """By axis, as a tracker is several times noisier about its boresight."""
        by_axis: Floats = np.maximum(2 * np.nanmedian(abs(residuals(shift)), axis=0), 1e-9)
        return by_axis

    if np.isnan(residuals(0.0)).all():
        return None
    noise = noise_at(0.0)

    def costs(shift: float) -> Floats:
        cost: Floats = np.log1p((residuals(shift) / noise) ** 2).sum(axis=1)
        return cost  # Cauchy's, in which jumps count for little

    def excess(cost: Floats, base: Floats) -> tuple[float, float]:
        """The mean rise in cost over the windows that both have, and its standard error."""
        rise = (cost - base)[np.isfinite(cost - base)]
        if len(rise) < 8:
            return 1e9, 1e9
        return float(rise.mean()), float(rise.std() / np.sqrt(len(rise)))

    base = costs(0.0)
    rises = np.array([excess(costs(shift), base) for shift in _SHIFTS_S])
    # Periodic motion fits again a period later, so a far shift must be clearly the better.
    best = int(np.argmin(rises[:, 0] + 3 * rises[:, 1] + 1e-3 * abs(_SHIFTS_S)))
    bounds = _SHIFTS_S[max(best - 1, 0)], _SHIFTS_S[min(best + 1, len(_SHIFTS_S) - 1)]
    noise = noise_at(_SHIFTS_S[best])  # at no shift, a large offset passes for noise
    base = costs(_SHIFTS_S[best])
    fit = minimize_scalar(lambda s: excess(costs(s), base)[0], bounds=bounds, method="bounded")
    offset, base = float(fit.x), costs(fit.x)

    def rises_at(step: float, sigmas: float) -> bool:
        sides = [excess(costs(offset + side), base) for side in (-step, step)]
        return all(rise > max(sigmas * error, 1e-3) for rise, error in sides)

    # Noise makes dips too: at the luckiest of the shifts, and between the gyro's samples, where two
    # are averaged. Only motion makes the cost go on rising, a whole number of samples further out.
    for step in _RESOLUTIONS_S:
        further = math.ceil(3 * step / gyro.period_s) * gyro.period_s
        if rises_at(step, 3) and rises_at(further, 4.5):
            return offset, step
    return None
