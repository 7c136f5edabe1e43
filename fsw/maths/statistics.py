"""χ² limits for the gates."""

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.jit.cache import cached_array


def chi2_limits(false_alarm: float, max_dof: int) -> Floats:
    """By degrees of freedom, the value exceeded with that probability; infinite if it is 0."""
    if false_alarm <= 0:
        return np.full(max_dof + 1, np.inf)

    def limits() -> Floats:
        from scipy.special import chdtri  # the import takes longer than all the rest of a start

        return np.append(np.inf, chdtri(np.arange(1, max_dof + 1), false_alarm))

    return cached_array(limits, false_alarm, max_dof)
