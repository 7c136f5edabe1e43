"""The parameters of a calibration as one vector, and the measurements linearised about it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Final, NamedTuple

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.units import DEG
from starloop.tools.ground.samples import (
    Fields,
    Rates,
    Samples,
    matrix,
    rotation_vector,
    turn,
)

WIDE_SIGMA: Final = 1 * DEG
STRETCHES: Final = 12
_NUDGE: Final = 1e-5


class NormalEquations(NamedTuple):
    """What the data alone says of a step from the point of linearisation.

    The normal equations are `information @ step = gradient`. `used` and `rejected` count each
    sensor's samples, and `squares` is the χ² at that point, of `dof` degrees of freedom.
    """

    information: Floats
    gradient: Floats
    used: list[int]
    rejected: list[int]
    squares: float
    dof: int
    by_clocks: Floats | None = None
    """A column for each clock offset that is not estimated: what 1σ of it adds to `gradient`."""

    @property
    def misfit(self) -> float:
        return self.squares / max(self.dof, 1)


class Parameters:
    """The vector is θ₁, then ψᵢ of each other sensor, then magnetometer and gyro errors.

    The misalignment matrices are M₁ = exp([[θ₁]]) and Mᵢ = M₁ exp([[ψᵢ]]), so that the data fixes
    ψᵢ whatever θ₁ is. The other errors count from their known values, in units of their sigmas.
    """

    def __init__(self, sensors: Mapping[str, Samples], gyro: Rates | None = None) -> None:
        self.names = list(sensors)
        self.sensors = list(sensors.values())
        self.gyro = gyro
        self.angles = self.size = 3 * len(sensors)
        self.field_errors = {
            index: self._reserve(6)
            for index, sensor in enumerate(self.sensors)
            if isinstance(sensor, Fields) and np.any([sensor.bias_sigma, sensor.scale_sigma])
        }
        self.gyro_errors = self._reserve(9) if gyro and gyro.errors_sigma.any() else None
        # A prior too wide to matter, which keeps what the data leaves open from wandering.
        self.wide_variances = np.ones(self.size)
        self.wide_variances[: self.angles] = WIDE_SIGMA**2

    def moved(self, point: Floats, step: Floats) -> Floats:
        """The point after a step, whose angles compose as rotations."""
        moved = point + step
        before, by = (turn(-part[: self.angles].reshape(-1, 3)) for part in (point, step))
        moved[: self.angles] = -rotation_vector(by @ before).ravel()
        return moved

    def misalignment(self, index: int, point: Floats) -> Floats:
        first = turn(-point[:3])
        return first @ turn(-point[3 * index : 3 * index + 3]) if index else first

    def absolute(self, point: Floats) -> tuple[Floats, Floats]:
        """Each sensor's θ (n, 3), and its derivative by the angles of the vector."""

        def thetas(at: Floats) -> Floats:
            matrices = [self.misalignment(index, at) for index in range(len(self.sensors))]
            return -rotation_vector(np.array(matrices))

        nudges = _NUDGE * np.eye(self.angles, self.size)
        columns = [(thetas(point + nudge) - thetas(point - nudge)).ravel() for nudge in nudges]
        return thetas(point), np.array(columns).T / (2 * _NUDGE)

    def mount(self, index: int, point: Floats) -> Floats:
        return self.misalignment(index, point) @ matrix(self.sensors[index].mount)

    def calibrated(self, index: int, samples: Samples, point: Floats) -> Samples:
        """Samples of a sensor, with its bias and scale at `point`."""
        if index not in self.field_errors or not isinstance(samples, Fields):
            return samples
        bias, scale = point[self.field_errors[index]].reshape(2, 3)
        return replace(
            samples,
            bias=samples.bias + samples.bias_sigma * bias,
            scale=samples.scale + samples.scale_sigma * scale,
        )

    def calibrated_gyro(self, gyro: Rates, point: Floats) -> Rates:
        if self.gyro_errors is None:
            return gyro
        errors = gyro.errors + gyro.errors_sigma * point[self.gyro_errors].reshape(3, 3)
        return replace(gyro, errors=errors)

    def profile(self, index: int, samples: Samples, point: Floats) -> Floats:
        """The samples' attitude profile matrices for the body's axes."""
        return self.calibrated(index, samples, point).profile() @ self.mount(index, point).T

    def linearise(
        self, index: int, samples: Samples, attitude: Floats, point: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Residuals, and their derivatives H by the attitude and C by the vector (eq. 84)."""
        samples, mount = self.calibrated(index, samples, point), self.mount(index, point)
        value, by_attitude = samples.residuals(attitude, mount)
        by_point = np.zeros((len(value), 3, self.size))
        by_point[:, :, :3] = -by_attitude
        if index:
            by_point[:, :, 3 * index : 3 * index + 3] = -by_attitude @ turn(-point[:3])
        if index in self.field_errors and isinstance(samples, Fields):
            by_point[:, :, self.field_errors[index]] = samples.by_errors(attitude, mount)
        return value, by_attitude, by_point

    def with_clocks_unknown(
        self, equations: NormalEquations, widening: float
    ) -> tuple[Floats, Floats]:
        """The information and the gradient, for noise of so many times the stated variance.

        Whatever part of a clock offset's effect could pass for a step counts as an error of the
        step. At a steady rate that is all of it.
        """
        information, gradient = equations.information / widening, equations.gradient / widening
        if equations.by_clocks is None:
            return information, gradient
        by_clocks, scale = equations.by_clocks / widening, np.sqrt(self.wide_variances)[:, None]
        steps = scale * np.linalg.lstsq(information * scale * scale.T, by_clocks * scale)[0]
        gain = by_clocks @ np.linalg.inv(np.eye(by_clocks.shape[1]) + by_clocks.T @ steps)
        return information - gain @ by_clocks.T, gradient - gain @ steps.T @ gradient

    def scatter(self, normals: Floats) -> tuple[float, float]:
        """The χ² between the solutions of stretches of the data, and its degrees of freedom.

        `normals` holds [C r]ᵀ[C r] for each stretch.
        """
        normals = np.concatenate([normals, normals.sum(axis=0, keepdims=True)])
        gradients = normals[:, :-1, -1]
        solved = np.linalg.solve(
            normals[:, :-1, :-1] + np.diag(1 / self.wide_variances), normals[:, :-1]
        )
        explained = np.sum(gradients * solved[:, :, -1], axis=1)
        ranks = np.trace(solved, axis1=1, axis2=2)
        return float(explained[:-1].sum() - explained[-1]), float(ranks[:-1].sum() - ranks[-1])

    def _reserve(self, count: int) -> slice:
        self.size += count
        return slice(self.size - count, self.size)
