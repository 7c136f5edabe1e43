"""Which residuals are too large to believe."""

from typing import Final

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from starloop.bus.batch import Floats

FALSE_ALARM: Final = 1e-6
_MIN_FOR_MEDIAN: Final = 10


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
