"""The noise of three or more single-direction sensors, from the angles between them.

Shuster and Freesland 2005, eqs. 59 to 72, with every pair. It needs no attitude.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Final, NamedTuple

import numpy as np

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError
from starloop.tools.analysis.align.fit import AlignmentFit, fit
from starloop.tools.analysis.align.model import Parameters
from starloop.tools.ground.samples import Directions, Rates, Samples, check_samples, unit

_FEWEST_FRAMES: Final = 10
# Two directions closer than this (a sine) span no plane that their noise leaves in place.
_LEAST_SEPARATION: Final = 0.05
_REWEIGHTINGS: Final = 6


class DirectionPrecision(NamedTuple):
    """A sensor's variance per axis with its 1σ: in rad², and for a magnetometer in T².

    Beside much noisier sensors it is lost in its uncertainty, and may come out negative.
    """

    variance: float
    variance_error: float
    used: int

    @property
    def sigma(self) -> float:
        """NaN unless the variance is two standard deviations above zero."""
        return self.variance**0.5 if self.variance > 2 * self.variance_error else np.nan

    @property
    def sigma_error(self) -> float:
        return self.variance_error / 2 / self.sigma

    @property
    def upper_bound(self) -> float:
        """The largest σ that the data allows, at three standard deviations."""
        return float((max(self.variance, 0) + 3 * self.variance_error) ** 0.5)


class _Pairs(NamedTuple):
    """For each frame and pair: Δθ² less the gyro's share, and the normal ŝ, zero if absent.

    `spread` (frames, sensors) takes a sensor's variance to rad², and `blur` is the gyro's.
    """

    squares: Floats
    normals: Floats
    spread: Floats
    blur: Floats


def direction_precision(
    sensors: Mapping[str, Samples], gyro: Rates | None = None
) -> dict[str, DirectionPrecision]:
    """Each sensor's noise. A quaternion tracker takes part with its boresight.

    Misalignments are estimated and removed first, and a gyro brings together samples that are not
    simultaneous. The sensors' stated noise is only a first guess.
    """
    if len(sensors) < 3:
        raise InputError("it takes three attitude sensors or more to tell their noise apart")
    for name, samples in [*sensors.items(), *([("gyro", gyro)] if gyro else [])]:
        check_samples(name, samples)
    found = _estimate(sensors, gyro)
    # The outliers were chosen by the stated noise, which may be far off.
    again = {
        name: replace(samples, sigma=max(found[name].variance, found[name].variance_error) ** 0.5)
        if isinstance(samples, Directions)
        else samples
        for name, samples in sensors.items()
    }
    return _estimate(again, gyro)


def _estimate(sensors: Mapping[str, Samples], gyro: Rates | None) -> dict[str, DirectionPrecision]:
    model = Parameters(sensors, gyro)
    aligned = fit(model, "batch")
    count = len(sensors)
    indices = list(combinations(range(count), 2))
    h = np.array([[sensor in pair for sensor in range(count)] for pair in indices], float)
    pairs = _pairs(aligned, indices)
    present = np.linalg.norm(pairs.normals, axis=2) > 0
    if np.linalg.matrix_rank(h[present.sum(axis=0) >= _FEWEST_FRAMES]) < count:
        raise InputError(
            f"the sensors overlap too little: each must share {_FEWEST_FRAMES} frames with two "
            "others that also share as many, in directions that are not parallel"
        )
    design = h * pairs.spread[:, None, :] * present[:, :, None]
    flat = design.reshape(-1, count)
    scales = np.linalg.norm(flat, axis=0)
    variances = np.linalg.lstsq(flat / scales, pairs.squares.ravel())[0] / scales
    errors = np.mean(np.abs(pairs.squares)) / pairs.spread.max(axis=0) / len(present) ** 0.5
    cosines = pairs.normals @ pairs.normals.mT
    for _ in range(_REWEIGHTINGS):
        angular = np.maximum(variances, errors) * pairs.spread + pairs.blur
        # Eq. 68. Pairs of more than three sensors in a plane repeat one another.
        cov = 2 * (cosines * ((h * angular[:, None, :]) @ h.T)) ** 2
        lengths = np.sqrt(np.where(present, np.diagonal(cov, axis1=1, axis2=2), 1))
        correlation = cov / lengths[:, :, None] / lengths[:, None, :] + 1e-6 * np.eye(len(h))
        rows = np.concatenate([design / scales, pairs.squares[:, :, None]], 2) / lengths[:, :, None]
        normal = np.einsum("kpi,kpj->ij", rows[:, :, :-1], np.linalg.solve(correlation, rows))
        inverse = np.linalg.inv(normal[:, :-1])
        variances, errors = inverse @ normal[:, -1] / scales, np.sqrt(np.diag(inverse)) / scales
    # The misalignments took some of the degrees of freedom.
    equations = aligned.equations
    wide = np.diag(1 / model.wide_variances)
    taken = np.trace(np.linalg.solve(equations.information + wide, equations.information))
    factor = equations.dof / max(equations.dof - taken, 1)
    return {
        name: DirectionPrecision(float(variance * factor), float(error * factor), used)
        for name, variance, error, used in zip(
            sensors, variances, errors, equations.used, strict=True
        )
    }


def _pairs(aligned: AlignmentFit, indices: list[tuple[int, int]]) -> _Pairs:
    """Eqs. 62 to 66, in the frames that the alignment accepted."""
    batch, frames = aligned.batch, aligned.batch.frames
    shape = len(frames.t), len(frames.members)
    obs, ref = np.zeros((2, *shape, 3))
    spread, blur = np.zeros((2, *shape))
    for index, member in enumerate(frames.members):
        if len(rows := member.frames):
            seen, modelled = batch.directions(index, aligned.solution)
            obs[rows, index], ref[rows, index] = unit(seen), unit(modelled)
            spread[rows, index], blur[rows, index] = 1 / np.sum(modelled**2, axis=1), member.blur
    first, second = np.array(indices).T
    obs, ref, spread, blur = (part[batch.good] for part in (obs, ref, spread, blur))
    normals = np.cross(obs[:, first], obs[:, second])
    sines = np.linalg.norm(normals, axis=2)
    ref_sines = np.linalg.norm(np.cross(ref[:, first], ref[:, second]), axis=2)
    seen = np.arctan2(sines, np.sum(obs[:, first] * obs[:, second], axis=2))
    modelled = np.arctan2(ref_sines, np.sum(ref[:, first] * ref[:, second], axis=2))
    present = np.minimum(sines, ref_sines) > _LEAST_SEPARATION
    squares = ((seen - modelled) ** 2 - blur[:, first] - blur[:, second]) * present
    return _Pairs(
        squares, normals * (present / np.where(present, sines, 1))[..., None], spread, blur
    )
