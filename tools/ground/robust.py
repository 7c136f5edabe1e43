"""Statistics that outliers cannot sway, and the rules for what is an outlier."""

from typing import Final

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter, percentile_filter
from scipy.special import chdtri

from starloop.bus.batch import Floats
from starloop.tools.ground.samples import Mask

FALSE_ALARM: Final = 1e-6
_MIN_FOR_MEDIAN: Final = 10
# The quartile and the median of the size of a normal error, in σ.
_QUARTILE: Final = 0.32
_MEDIAN: Final = 0.6745
_SPIKE_SIGMAS: Final = 8.0


def median_sigma(values: Floats) -> Floats:
    """The 1σ of each column about zero, if most of its values are normal."""
    return np.asarray(np.median(np.abs(values), axis=0) / _MEDIAN)


def spread(values: Floats) -> Floats:
    """The 1σ of each column about zero, also if most are outliers or are rounded to 0."""
    sizes = np.abs(values)
    # One outlier spoils several differences, so most may be spoilt. Of rounded values most are 0.
    low, high = np.quantile(sizes, [0.25, 0.8], axis=0)
    kept = sizes <= np.where(low > 1e-6 * high, 16 * low, 5 * high)
    sigma: Floats = np.sqrt(np.sum(sizes**2 * kept, axis=0) / kept.sum(axis=0))
    return sigma


def chi2_excess(squares: Floats, dof: NDArray[np.int64] | int) -> float:
    """By what factor some values are larger than χ², whatever their outliers."""
    medians = chdtri(np.arange(np.max(dof) + 1), 0.5)
    return float(np.median(squares / medians[dof])) if len(squares) else 1.0


def outlier_limits(squares: Floats, dof: NDArray[np.int64], groups: NDArray[np.int64]) -> Floats:
    """The largest χ² that passes, for each of `squares`.

    It rises with the median of each group, so that neither a misalignment that is yet to be
    found nor a noise level that is set too low has good data rejected.
    """
    excess = np.full(len(squares), chi2_excess(squares, dof))
    for group in np.flatnonzero(np.bincount(groups) >= _MIN_FOR_MEDIAN):
        rows = groups == group
        excess[rows] = chi2_excess(squares[rows], dof[rows])
    limits: Floats = chdtri(np.arange(dof.max() + 1), FALSE_ALARM)[dof] * np.maximum(excess, 1)
    return limits


def inliers(residuals: Floats, dof: int) -> Mask:
    """Which rows pass, by their own scatter. Their columns must be of like size."""
    squares = np.sum(residuals**2, axis=1)
    return np.asarray(squares <= chdtri(dof, FALSE_ALARM) * chi2_excess(squares, dof))


def despiked(rates: Floats) -> tuple[Floats, Mask]:
    """Rates with the median of their neighbours in place of each spike, and where those were."""
    columns = np.ascontiguousarray(rates.T)
    usual = np.array([median_filter(axis, 9, mode="mirror") for axis in columns])
    changes = np.abs(np.diff(columns, prepend=columns[:, :1]))
    local = np.array([percentile_filter(axis, 25, 21, mode="mirror") for axis in changes])
    scale = np.maximum(local / _QUARTILE, spread(changes.T)[:, None])
    spikes = (np.abs(columns - usual) > _SPIKE_SIGMAS * scale + 1e-12).any(axis=0)
    return np.where(spikes, usual, columns).T, spikes
