"""Attitude sensors that disagree by a fixed turn, which means that a mount is wrong."""

from collections.abc import Mapping
from typing import Final, NamedTuple

import numpy as np
from scipy.special import chdtri

from starloop.bus.batch import Floats
from starloop.fsw.units import ARCSEC, DEG
from starloop.tools.ground.passes.filtering import Filtered, Options, run_filter
from starloop.tools.ground.samples import Aiding, Attitudes, Rates

_FEWEST: Final = 20
# A median innovation is looked into if it is this many σ of one sample, and of the median.
_NOTABLE: Final = 0.3
_SIGNIFICANT: Final = 5.0
_NOTABLE_REJECTED: Final = 0.3
# The filter is linear in a misalignment only up to about this.
_WIDEST: Final = 1 * DEG
_DECISIVE: Final = 30.0
_CHANCE: Final = 1e-6
# If a sensor is this many times coarser than the finest, the whole turn is taken to be its own.
COARSER: Final = 10.0


class Mounts(NamedTuple):
    sigmas: dict[str, Floats]
    """The misalignment sigmas to smooth with. It is empty if the given ones hold."""
    unexplained: float
    """The angle by which the attitude may be off beyond that."""
    warnings: list[str]


def check_mounts(
    sensors: Mapping[str, Aiding], gyros: Mapping[str, Rates], options: Options, given: Filtered
) -> Mounts:
    """`given` is the filter's result with these options.

    If its innovations are one-sided, the filter is tried with every mount free but the finest
    sensor's. Two sensors cannot tell which of them is wrong, so both get a sigma of their turn.
    """
    names = [name for name, one in sensors.items() if len(one.t) >= _FEWEST]
    if len(names) < 2 or not any(_is_suspect(given, name) for name in names):
        return Mounts({}, 0.0, [])
    noise = {name: sensors[name].white().min() for name in names}
    peers = [name for name in names if noise[name] < COARSER * min(noise.values())]
    anchor = max(peers, key=lambda name: given.fused[name].mean())
    others = [name for name in names if name != anchor]
    stated = {name: one.prior_sigma("theta") for name, one in sensors.items()}
    free = {n: sensors[n].with_sigmas({"theta": np.maximum(stated[n], _WIDEST)}) for n in others}
    trial = run_filter({**sensors, **free}, gyros, options)

    turns, beyond = dict[str, float](), dict[str, float]()
    for name in others:
        mean, cov, *_ = trial.errors[name]["theta"]
        allowed = cov + np.diag(stated[name] ** 2 + stated[anchor] ** 2)
        if trial.fused[name].mean() < 0.5:
            if angle := _fixed_angle(sensors[name], trial.residuals[name]):
                beyond[name] = angle
        elif trial.log_likelihood > given.log_likelihood + _DECISIVE and mean @ np.linalg.solve(
            allowed, mean
        ) > chdtri(3, _CHANCE):
            turns[name] = float(np.linalg.norm(mean))
    wrong = turns | beyond
    # The anchor may be wrong too, unless an equally good sensor agrees with it.
    equals = [name for name in peers if name != anchor]
    equals = equals if all(name in wrong for name in equals) else []
    warnings = [
        _warning(name, anchor, wrong[name], name in equals, name in beyond) for name in wrong
    ]
    if shared := max((turns.get(name, 0.0) for name in equals), default=0.0):
        turns[anchor] = shared
    sigmas = {name: np.hypot(sigma, turns.get(name, 0.0)) for name, sigma in stated.items()}
    unexplained = max((beyond.get(name, 0.0) for name in equals), default=0.0)
    return Mounts(sigmas if turns else {}, unexplained, warnings)


def _is_suspect(filtered: Filtered, name: str) -> bool:
    innovations = filtered.innovations[name]
    median = max(abs(np.median(axis)) for axis in innovations.T)
    one_sided = median > max(_NOTABLE, _SIGNIFICANT / len(innovations) ** 0.5)
    return bool(one_sided or filtered.fused[name].mean() < 1 - _NOTABLE_REJECTED)


def _fixed_angle(sensor: Aiding, residuals: Floats) -> float:
    """The size of a turn that the residuals keep, or 0 if they scatter as a failed sensor's do."""
    size = float(np.median(np.linalg.norm(residuals, axis=1)))
    # A direction's residual turns with the body, so only its steadiness can be asked for.
    others = (
        np.median(residuals, axis=0) if isinstance(sensor, Attitudes) else np.roll(residuals, 1, 0)
    )
    # Near half a turn, a rotation vector flips its sign.
    apart = np.minimum(*(np.linalg.norm(residuals + s * others, axis=1) for s in (1, -1)))
    return size if size > _WIDEST and np.median(apart) < size / 4 else 0.0


def _warning(name: str, anchor: str, angle: float, either: bool, left_out: bool) -> str:
    size = f"{angle / DEG:.3g}°" if angle > 0.1 * DEG else f"{angle / ARCSEC:.3g}″"
    keys = f"sensors.{name}.mount"
    action = f"{name} is left out" if left_out else "the smoother estimates the turn"
    if either:
        keys += f" or sensors.{anchor}.mount"
        action += ", and the covariance allows for either being right"
    return (
        f"{name} and {anchor} disagree by a steady {size}, so {keys} is wrong, or a "
        f"clock_offset_s; {action}; `starloop fit` finds the mounts, and "
        "misalignment_sigma_arcsec says how far each may be off"
    )
