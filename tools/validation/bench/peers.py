"""Timers of FilterPy and scipy."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Floats
from starloop.tools.validation.bench.result import Timer, per_step


def _kalman_filter(states: int, noise: float = 1.0) -> Any:
    """A linear filter shaped like ours: three angles observed, the rest driving them."""
    from filterpy.kalman import KalmanFilter

    f = KalmanFilter(dim_x=states, dim_z=3)
    f.F[:3, 3:] = -0.01 * np.tile(np.eye(3), states // 3 - 1)
    f.H, f.Q = np.eye(3, states), np.eye(states) * 1e-4 * noise
    return f


def filterpy_imm() -> Timer:
    from filterpy.kalman import IMMEstimator

    filters = [_kalman_filter(15, noise) for noise in (0.5, 1.0, 2.0)]
    bank = IMMEstimator(filters, np.full(3, 1 / 3), np.full((3, 3), 0.001) + 0.997 * np.eye(3))
    random = np.random.default_rng(0)

    def work(measurements: Floats) -> None:
        for z in measurements:
            bank.predict()
            bank.update(z)

    def timer() -> float:
        measurements = random.normal(size=(100, 3))
        return per_step(lambda: work(measurements), len(measurements))

    return timer


def filterpy_rts() -> Timer:
    f = _kalman_filter(6)
    means, covariances, *_ = f.batch_filter(np.random.default_rng(0).normal(size=(2000, 3, 1)))
    return lambda: per_step(lambda: f.rts_smoother(means, covariances), len(means))


def scipy_align(obs: Floats, ref: Floats, weights: Floats) -> Timer:
    pairs = list(zip(obs, ref, strict=True))[::5]

    def work() -> None:
        for seen, known in pairs:
            Rotation.align_vectors(seen, known, weights, return_sensitivity=True)

    return lambda: per_step(work, len(pairs))
