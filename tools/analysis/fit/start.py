"""The model to start from: the closed form, and the noise that each sensor shows by itself."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.tools.analysis.fit.model import SensorModel, noisier
from starloop.tools.analysis.fit.noise import LEAST_ARW, LEAST_NOISE, RRW_PER_ARW
from starloop.tools.analysis.fit.telemetry import TRUTH
from starloop.tools.ground import signals
from starloop.tools.ground.coarse.links import bias_prior
from starloop.tools.ground.coarse.placement import Data, Placement
from starloop.tools.ground.samples import (
    Attitudes,
    Fields,
    Rates,
    Samples,
    matrix,
    quaternion,
    sample_period,
)

_NEAR_PERMUTATION: Final = 0.25


def exchange_of_axes(found: Floats, stated: Floats, keep_mount: bool) -> Floats:
    """The signed permutation of a sensor's axes after which a mount can describe it.

    That is needed if they are left-handed, or if the stated mount is to stay.
    """
    turn, left_handed = stated.T @ found, np.linalg.det(found) < 0
    if (left_handed or keep_mount) and np.abs(turn - turn.round()).max() < _NEAR_PERMUTATION:
        return turn.round() + 0.0
    return reversal(turn)


def reversal(turn: Floats) -> Floats:
    """The identity for a rotation. For a reflection, that of the axis which is most reversed."""
    signs = np.ones(3)
    signs[np.diag(turn).argmin()] = np.sign(np.linalg.det(turn))
    return np.diag(signs)


def first_model(
    sensors: Mapping[str, Data], placed: Mapping[str, Placement], axes: Floats
) -> SensorModel:
    """`axes` is the exchange of the gyro's axes."""
    aiding = {n: _sensor(s, placed[n]) for n, s in sensors.items() if not isinstance(s, Rates)}
    real = [sensor for name, sensor in aiding.items() if name != TRUTH]
    finest = min(float(sensor.white().min()) for sensor in real)
    if TRUTH in aiding:
        # No faster than the fastest sensor.
        stride = min(sample_period(one.t) for one in real) / sample_period(aiding[TRUTH].t)
        truth = aiding[TRUTH].take(slice(None, None, max(int(stride + 1e-3), 1)))
        aiding[TRUTH] = noisier(truth, np.maximum(0.2 * finest / truth.white(), 1))
    gyros = {
        name: _gyro(gyro, placed[name], axes, finest)
        for name, gyro in sensors.items()
        if isinstance(gyro, Rates)
    }
    return SensorModel({**aiding, **gyros}, {name: placed[name].offset for name in sensors})


def own_walk(gyro: Rates) -> tuple[Floats, float]:
    """The angle random walk by the gyro's own scatter, and the 1σ of its logarithm.

    Means of several samples must show the same, or the noise is not white or is partly motion.
    """
    walk = np.maximum(signals.angle_random_walk(gyro), LEAST_ARW)
    error = 1.5 / len(gyro.t) ** 0.5
    apart = np.log(np.maximum(signals.angle_random_walk(gyro, 3), LEAST_ARW) / walk).mean()
    return walk, float(error if abs(apart) < 3 * error else np.hypot(error, apart))


def _sensor(sensor: Samples, at: Placement) -> Samples:
    white = np.maximum(signals.white_noise(sensor), LEAST_NOISE * sensor.length())
    flip = reversal(matrix(sensor.mount).T @ at.mount)
    sensor = replace(sensor, mount=quaternion(at.mount @ flip), correlated=())
    if isinstance(sensor, Attitudes):
        # Frames that state their own covariance keep their proportions.
        varies = np.ptp(np.reshape(sensor.cov, (-1, 9)), axis=0).any()
        sensor = sensor if varies else replace(sensor, cov=np.eye(3))
        return noisier(sensor, white / sensor.white())
    if isinstance(sensor, Fields):
        sensor = replace(sensor, bias=at.bias, scale=at.gain * np.diag(flip) - 1)
    return replace(sensor, sigma=float(white[0]))


def _gyro(gyro: Rates, at: Placement, axes: Floats, noise: float) -> Rates:
    gyro = replace(gyro, rate=gyro.rate @ axes.T)
    arw = own_walk(gyro)[0]
    gyro = replace(
        gyro,
        mount=quaternion(at.mount @ axes.T),
        bias=axes @ at.bias,
        errors=np.diag(at.gain - 1),
        errors_walk=np.zeros((3, 3)),
        bias_sigma=bias_prior(gyro),
        arw=arw,
        rrw=np.full(3, RRW_PER_ARW * arw.mean()),
        quantum=0.0,
    )
    gyro = signals.merged(gyro, noise)
    return replace(gyro, steady_s=signals.steady_time(gyro))
