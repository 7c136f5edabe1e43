"""A tracker's noise per star, from how well each frame's stars fit (Shuster and Freesland 2005).

A frame's *loss* is its sum of squared residuals in rad² (eq. 38): TASTE times the vendor's σ².
"""

from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d
from scipy.optimize import brentq
from scipy.special import chdtr, chdtri

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError
from starloop.fsw.jit import kernel
from starloop.fsw.maths.quest import quest
from starloop.tools.ground.robust import outlier_limits

Counts = NDArray[np.int64]

# QUEST stops by its step in sigmas, so the weights are those of a very good tracker.
_WEIGHT: Final = 1e12
_NEIGHBOURING_FRAMES: Final = 201
_LEAST_PASSING_SHARE: Final = 0.01
_HIDDEN: Final = (
    "its TASTE gate may refuse nearly every frame; the few that pass cannot tell how far the "
    "noise is above the vendor's σ"
)
_FEWEST_FRAMES: Final = 10


class StarPrecision(NamedTuple):
    """The noise per star and axis with its 1σ, in radians, and how many frames gave it.

    `uncorrected` is eq. 44 as it stands, and `gated_share` the share of good frames that the gate
    is estimated to refuse.
    """

    sigma: float
    sigma_error: float
    uncorrected: float
    gated_share: float
    used: int
    rejected: int


def star_losses(obs: Floats, ref: Floats, n_stars: Counts) -> Floats:
    """Each frame's loss from the first `n_stars` of its directions (frames, stars, 3).

    It is NaN for a frame that has no solution.
    """
    if np.ndim(obs) != 3 or np.shape(obs)[2] != 3 or np.shape(ref) != np.shape(obs):
        raise InputError("obs and ref must both have the shape (frames, stars, 3)")
    counts = np.ascontiguousarray(np.broadcast_to(n_stars, len(obs)), np.int64)
    if np.any(counts > obs.shape[1]):
        raise InputError("n_stars exceeds the stars that obs holds")
    with np.errstate(invalid="ignore"):
        units = [np.ascontiguousarray(v / np.linalg.norm(v, axis=2)[..., None]) for v in (obs, ref)]
    losses = np.empty(len(obs))
    _losses(units[0], units[1], counts, np.full(obs.shape[1] + 1, _WEIGHT), losses)
    return losses


def inverse_covariance_losses(
    inv_cov: Floats, vendor_sigma: Floats | float
) -> tuple[Floats, Counts]:
    """Each frame's loss and star count from the trace of its matrix (eqs. 51 and 52).

    Raises InputError if the matrices cannot carry the loss, which lies in their eleventh digit.
    """
    traces = np.trace(np.reshape(inv_cov, (-1, 3, 3)), axis1=1, axis2=2)
    scaled = traces * np.square(vendor_sigma)
    n_stars = np.rint(scaled / 2).astype(np.int64)
    losses, dof = 2 * n_stars - scaled, np.maximum(2 * n_stars - 3, 1)
    ratios = losses / np.square(vendor_sigma) / dof
    if np.array_equal(inv_cov, np.float32(inv_cov)):
        cause = "is rounded to 32 bits"
    elif np.median(np.abs(losses)) < 20 * np.finfo(float).eps * np.median(scaled):
        cause = "is the sum over the observed stars, whose trace is always 2N/σ²"
    elif (
        np.mean(ratios < 0) > 0.01 or np.median(ratios) > 1e3 or not _spread_like_chi2(ratios, dof)
    ):
        cause = "is rounded, or is not built with exactly the stated vendor's σ for every star"
    else:
        return losses, n_stars
    raise InputError(f"inv_cov cannot carry TASTE: it {cause}")


def pooled_sigma(losses: Floats, dof: Counts) -> Floats:
    """Eq. 44, over the last axis. A frame of N stars has 2N − 3 degrees of freedom."""
    sigma: Floats = np.sqrt(losses.sum(axis=-1) / dof.sum(axis=-1))
    return sigma


def star_precision(
    losses: Floats, n_stars: Counts, vendor_sigma: Floats | float = 0.0, false_alarm: float = 0.0
) -> StarPrecision:
    """Eqs. 44 and 49, for a tracker that passes only the frames whose TASTE is low enough.

    The gate refuses a share `false_alarm` of frames whose noise is `vendor_sigma`. What passes
    follows a truncated χ², and σ is its maximum-likelihood scale. Frames beyond the gate show
    that there is none. Frames are in order of time.
    """
    losses, counts, vendor = np.broadcast_arrays(np.ravel(losses), n_stars, vendor_sigma)
    usable = np.isfinite(losses) & (counts >= 2)
    if not np.any(losses[usable] > 0):
        raise InputError("no frame has two stars or more, with residuals")
    losses, dof = losses[usable], 2 * counts[usable].astype(np.int64) - 3
    gates = np.full(len(dof), np.inf)
    if false_alarm > 0:
        stated = chdtri(np.arange(dof.max() + 1), false_alarm)[dof] * vendor[usable] ** 2
        if np.all(losses <= 1.001 * stated):
            gates = stated
    ratios = losses / np.median(losses[losses > 0] / dof[losses > 0])
    good = ratios <= outlier_limits(ratios, dof, np.zeros_like(dof))
    uncorrected = float(pooled_sigma(losses[good], dof[good]))
    sigma, error, share = _fit(losses[good], dof[good], gates[good])
    if share > 0.2 * error / sigma:
        # A frame that failed may have passed without its worst star, and is then not χ² at all.
        # It has fewer stars than its neighbours.
        first_tries = good & (dof == maximum_filter1d(dof, _NEIGHBOURING_FRAMES))
        sigma, error, share = _fit(losses[first_tries], dof[first_tries], gates[first_tries])
    else:
        first_tries = good
    return StarPrecision(
        sigma, error, uncorrected, share, int(first_tries.sum()), int(np.sum(~good))
    )


def _fit(losses: Floats, dof: Counts, gates: Floats) -> tuple[float, float, float]:
    """σ, its 1σ and the share refused. The likelihood peaks where the losses have their mean."""
    if np.isfinite(gates).any() and len(dof) < _FEWEST_FRAMES:
        raise InputError(f"{len(dof)} frames are too few to tell what its TASTE gate held back")
    plain = float(pooled_sigma(losses, dof))
    kinds, counts = np.unique(dof + 1j * np.nan_to_num(gates), return_counts=True)
    d, gate = kinds.real, kinds.imag

    def moments(sigma: float) -> tuple[float, float, float]:
        with np.errstate(over="ignore"):
            passing, next_up, second_up = (chdtr(d + k, gate / sigma**2) for k in (0, 2, 4))
        mean = d * next_up / passing
        variance = d * (d + 2) * second_up / passing - mean**2
        return float(counts @ mean), float(counts @ variance), float(counts @ passing / len(dof))

    def excess(log_ratio: float) -> float:
        sigma = plain * np.exp(log_ratio)
        return float(sigma**2 * moments(sigma)[0] / losses.sum() - 1)

    widest = 1.0
    if not excess(widest) > 0:
        raise InputError(_HIDDEN)
    sigma = plain * float(np.exp(brentq(excess, -0.01, widest, xtol=1e-14)))
    _, variance, passing = moments(sigma)
    relative_error = variance**-0.5
    if not moments(sigma * (1 + 3 * relative_error))[2] > _LEAST_PASSING_SHARE:
        raise InputError(_HIDDEN)
    return sigma, sigma * relative_error, 1 - passing


def _spread_like_chi2(ratios: Floats, dof: Counts) -> bool:
    """A slightly wrong σ adds the same to every frame, which leaves too little spread."""
    if len(ratios) < _FEWEST_FRAMES:
        return True
    return bool(np.std(ratios) > 0.3 * np.median(ratios) * np.sqrt(np.mean(2 / dof)))


@kernel
def _losses(obs: Floats, ref: Floats, counts: Counts, weights: Floats, losses: Floats) -> None:
    for k in range(len(losses)):
        solved, _, taste, _ = quest(obs[k], ref[k], weights, counts[k])
        losses[k] = taste / weights[0] if solved else np.nan
