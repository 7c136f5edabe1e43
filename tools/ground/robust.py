"""Which residuals are too large to believe."""

from typing import Final

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from starloop.bus.batch import Floats

FALSE_ALARM: Final = 1e-6
_MIN_FOR_MEDIAN: Final = 10


def outlier_limits(squares: Floats, dof: NDArray[np.int64], groups: NDArray[np.int64]) -> Floats:
    """The largest χ² that passes, for each of `squares`.

    It rises with the median of each group, so that neither a misalignment that is yet to be
    found nor a noise level that is set too low has good data rejected.
    """
    dofs = np.arange(1, dof.max() + 1)
    ratios = squares / chdtri(dofs, 0.5)[dof - 1]
    excess = np.full(len(squares), np.median(ratios))
    for group in np.flatnonzero(np.bincount(groups) >= _MIN_FOR_MEDIAN):
        excess[groups == group] = np.median(ratios[groups == group])
    limits: Floats = chdtri(dofs, FALSE_ALARM)[dof - 1] * np.maximum(excess, 1)
    return limits
