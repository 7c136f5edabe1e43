"""What a forward pass says of some of the sensors' errors, as least-squares equations.

The errors that are solved for are *free*: their priors are left out, so that the caller can add its
own. Every other error that has a sigma stays a state of the filter, which allows for it.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Final, NamedTuple

import numpy as np

from starloop.bus.batch import Floats
from starloop.tools.ground.passes.filtering import Filtered, Options, run_filter
from starloop.tools.ground.samples import Aiding, Rates

# A state whose sigma is this share of its usual one is as good as fixed.
_FIXED: Final = 1e-10


class Free(NamedTuple):
    """A block of states of one sensor, and its derivative by the caller's parameters."""

    sensor: str
    block: str
    by_step: Floats
    sigma: float
    """Of the filter's prior. It leaves the result alone while the filter stays linear."""


class Equations(NamedTuple):
    """`rows @ step = values`, with errors that are independent and of unit variance."""

    rows: Floats
    values: Floats

    def normal(self) -> tuple[Floats, Floats]:
        """The information and the gradient."""
        rows = self.rows.reshape(-1, self.rows.shape[-1])
        return rows.T @ rows, rows.T @ self.values.ravel()


def filter_with(
    sensors: Mapping[str, Aiding | Rates], free: list[Free], options: Options
) -> Filtered:
    """Run the filter with each free block at its own sigma."""
    sensors = {
        name: one.with_sigmas({own.block: own.sigma for own in free if own.sensor == name})
        for name, one in sensors.items()
    }
    aiding = {name: one for name, one in sensors.items() if not isinstance(one, Rates)}
    gyros = {name: one for name, one in sensors.items() if isinstance(one, Rates)}
    return run_filter(aiding, gyros, options)


def from_estimates(filtered: Filtered, free: list[Free]) -> Equations:
    """From the last estimate and covariance of `filter_with`, less its priors."""
    estimates = [filtered.errors[one.sensor][one.block] for one in free]
    states = np.r_[tuple(estimate.states for estimate in estimates)]
    scale = np.concatenate([np.full(len(one.by_step), one.sigma) for one in free])
    moves = np.concatenate([estimate.mean - estimate.prior_mean for estimate in estimates])
    inverse = np.linalg.inv(filtered.cov[np.ix_(states, states)] / np.outer(scale, scale))
    strengths, axes = np.linalg.eigh((inverse + inverse.T) / 2 - np.eye(len(scale)))
    # As a square root, in which weak directions keep their digits beside the strong ones.
    roots, axes = strengths[told := strengths > 1e-9] ** 0.5, axes[:, told]
    by_step = np.vstack([one.by_step for one in free]) / scale[:, None]
    return Equations((axes * roots).T @ by_step, axes.T @ inverse @ (moves / scale) / roots)


def from_innovations(
    sensors: Mapping[str, Aiding | Rates], free: list[Free], options: Options
) -> tuple[Filtered, dict[str, Equations]]:
    """Three equations for each sample, from a filter that holds the free blocks fixed.

    These are the whitened innovations and their derivatives (Gupta and Mehra; Shuster 1990, eqs. 92
    to 99). A state of negligible variance changes no gain, and its covariance with the other states
    obeys the recursion of their sensitivity to it. So the filter itself gives the derivatives.
    """
    fixed = [one._replace(sigma=one.sigma * _FIXED) for one in free]
    filtered = filter_with(sensors, fixed, replace(options, with_covariances=True))
    by_step = np.zeros((len(filtered.cov), free[0].by_step.shape[1]))
    for one in fixed:
        by_step[filtered.errors[one.sensor][one.block].states] = one.by_step / one.sigma**2
    return filtered, {
        name: Equations(
            rows @ by_step[: rows.shape[2]],
            filtered.innovations[name] * filtered.fused[name][:, None],
        )
        for name, rows in filtered.covariances.items()
    }
