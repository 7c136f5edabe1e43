"""Whether the forward pass's innovations are as small and as white as the scenario says."""

from collections.abc import Mapping
from typing import Final, NamedTuple

import numpy as np
from scipy.special import bdtrc, chdtrc, chdtri

from starloop.bus.batch import Floats
from starloop.tools.analysis.smooth.mounts import COARSER
from starloop.tools.ground.passes.filtering import Filtered
from starloop.tools.ground.samples import Aiding, Attitudes, Rates, sample_period

# An excess must be no accident, and also large enough to matter.
_CHANCE: Final = 1e-6
_NOTABLE: Final = 1.5
_FEWEST_BLOCKS: Final = 5


class Widening(NamedTuple):
    factor: float
    """By which to multiply the smoother's covariance."""
    warnings: list[str]


def check_innovations(
    sensors: Mapping[str, Aiding], gyros: Mapping[str, Rates], filtered: Filtered
) -> Widening:
    """The smoother averages each sensor over a window, so its error grows as such averages do."""
    finest = min(
        (s.white().min() for s in sensors.values() if isinstance(s, Attitudes) and len(s.t)),
        default=1.0,
    )
    factor, warnings = 1.0, []
    for name, sensor in sensors.items():
        if not len(sensor.t):
            continue
        whitened = filtered.innovations[name][filtered.fused[name]]
        excess = {n: _excess(whitened, sensor.dof, n) for n in _block_sizes(sensor, gyros)}
        if (worst := max(excess.values())) > 1:
            counts = sensor.white().min() < COARSER * finest
            factor = max(factor, worst) if counts else factor
            warnings.append(_warning(name, worst, excess[1], counts))
    return Widening(factor, warnings)


def _block_sizes(sensor: Aiding, gyros: Mapping[str, Rates]) -> list[int]:
    """Numbers of samples to average, by halves from as many as the smoother averages."""
    if not gyros or len(sensor.t) < _FEWEST_BLOCKS:
        return [1]
    arw = max(min(float(np.mean(gyro.arw)) for gyro in gyros.values()), 1e-15)
    window = 4 * sensor.white().min() / (arw * sample_period(sensor.t) ** 0.5)
    longest = max(min(window, len(sensor.t) / _FEWEST_BLOCKS), 1)
    return [1, *(int(longest / 2**k) for k in range(int(np.log2(longest))))]


def _excess(whitened: Floats, dof: int, size: int) -> float:
    """The variance of means of `size` innovations over that of white ones, or 1 if it is no more.

    It is the median over the blocks, so that a short fault does not count for the whole flight.
    """
    if (count := len(whitened) // size) < _FEWEST_BLOCKS:
        return 1.0
    sums = whitened[: count * size].reshape(count, size, -1).sum(axis=1)
    middle = np.sort(np.sum(sums**2, axis=1) / size)[(count - 1) // 2]
    ratio, chance = middle / chdtri(dof, 0.5), bdtrc(count // 2, count, chdtrc(dof, middle))
    return float(ratio) if ratio > _NOTABLE and chance < _CHANCE else 1.0


def _warning(name: str, excess: float, singly: float, counts: bool) -> str:
    cause = (
        f"are {singly**0.5:.2g} times as large as the stated noise allows"
        if singly**2 > excess
        else "are correlated in time, as from a slowly changing error, a mount that is a little "
        "wrong or a gyro that is noisier than stated"
    )
    action = f", so σ is widened by a rough factor of {excess**0.5:.2g}" if counts else ""
    return (
        f"the innovations of {name} {cause}{action}; `starloop fit` finds "
        f"the noise levels and sensors.{name}.correlated"
    )
