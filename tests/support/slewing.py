"""Sensors' arrays from a spacecraft that rests and slews. It shares no code with the emulators."""

from functools import cache

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from starloop.tools.api import Attitudes, Cosines, Directions, Fields, Rates

ARCSEC = np.radians(1 / 3600)
DURATION_S = 600.0
SLEW_AXES = np.array([[0.6, 0.0, 0.8], [-0.48, 0.8, 0.36]])
SUN = np.array([0.36, -0.48, 0.8])


def rate_at(t):
    """A turn once an orbit, and from 100 s and 400 s a slew of 100 s that peaks at 1.5°/s."""
    phases = np.clip((np.asarray(t)[..., None] - [100, 400]) / 100, 0, 1)
    return [0, -1.1e-3, 0] + np.radians(1.5) * np.sin(np.pi * phases) ** 2 @ SLEW_AXES


@cache
def _splines():
    def change(t, q):
        rate = rate_at(t)
        return 0.5 * np.append(q[3] * rate + np.cross(q[:3], rate), -q[:3] @ rate)

    t = np.arange(-5, DURATION_S + 5, 0.1)
    start = [0.1, -0.5, 0.5, 0.7]
    q = solve_ivp(change, t[[0, -1]], start, "DOP853", t, rtol=1e-12, atol=1e-13, max_step=2).y
    return CubicSpline(t, q.T), CubicSpline(t, rate_at(t)).antiderivative()


def attitude_at(t):
    return Rotation.from_quat(_splines()[0](t))


def errors_and_nees(result):
    """Of the valid outputs of the smoother."""
    t, q, cov = (part[result.valid] for part in (result.t, result.q, result.cov))
    errors = (Rotation.from_quat(q).inv() * attitude_at(t)).as_rotvec()
    return errors, np.sum(errors * np.linalg.solve(cov, errors[:, :, None])[:, :, 0], axis=1)


class Sensors:
    """Each sensor has a random mount, and draws its errors from the sigmas that it is given."""

    def __init__(self, seed, in_step=False):
        self.rng, self._in_step = np.random.default_rng(seed), in_step

    def tracker(self, hz=2, sigma_arcsec=(15, 15, 60), **errors):
        t, attitudes, stated = self._aiding(hz, **errors)
        sigma = np.array(sigma_arcsec) * ARCSEC
        q = (attitudes * Rotation.from_rotvec(self.rng.normal(0, sigma, (len(t), 3)))).as_quat()
        return Attitudes(t, q, np.diag(sigma**2), **stated)

    def sun(self, hz=1, sigma=1e-3, **errors):
        t, attitudes, stated = self._aiding(hz, **errors)
        obs = attitudes.inv().apply(SUN) + self.rng.normal(0, sigma, (len(t), 3))
        obs /= np.linalg.norm(obs, axis=1, keepdims=True)
        return Directions(t, obs, np.tile(SUN, (len(t), 1)), sigma, **stated)

    def photodiode(self, hz=1, sigma=2e-3, **errors):
        t, attitudes, stated = self._aiding(hz, **errors)
        cosine = attitudes.inv().apply(SUN)[:, 2] + self.rng.normal(0, sigma, len(t))
        return Cosines(t, cosine, np.tile(SUN, (len(t), 1)), sigma, **stated)

    def magnetometer(self, hz=1, sigma=3e-8, bias_sigma=0.0, scale_sigma=0.0, **errors):
        t, attitudes, stated = self._aiding(hz, **errors)
        ref = 3e-5 * np.column_stack([np.cos(t / 500), np.sin(t / 500), np.full(len(t), -0.4)])
        bias, scale = self.rng.normal(0, [[bias_sigma], [scale_sigma]], (2, 3))
        obs = (1 + scale) * attitudes.inv().apply(ref) + bias
        obs += self.rng.normal(0, sigma, obs.shape)
        sigmas = {"bias_sigma": np.full(3, bias_sigma), "scale_sigma": np.full(3, scale_sigma)}
        return Fields(t, obs, ref, sigma, **sigmas, **stated)

    def gyro(self, hz=10, arw=3e-6, matrix_sigma=0.0, late=0.0, clock_offset_sigma=0.0):
        """Its true bias at each sample is left in `bias`."""
        t, mount, angle = self._times(hz), Rotation.random(rng=self.rng), _splines()[1]
        rate = mount.inv().apply((angle(t) - angle(t - 1 / hz)) * hz)
        self.bias = self.rng.normal(0, 5e-6, 3)
        self.bias = self.bias + np.cumsum(self.rng.normal(0, 3e-9 / hz**0.5, rate.shape), axis=0)
        rate += rate @ self.rng.normal(0, matrix_sigma, (3, 3)).T + self.bias
        rate += self.rng.normal(0, arw * hz**0.5, rate.shape)
        return Rates(
            t + late, 1 / hz, rate, arw, 3e-9, 5e-6, errors_sigma=np.full((3, 3), matrix_sigma),
            mount=mount.as_quat(), clock_offset_sigma=clock_offset_sigma,
        )  # fmt: skip

    def _times(self, hz):
        return (np.arange(DURATION_S * hz) + self.rng.random() * (not self._in_step)) / hz

    def _aiding(self, hz, late=0.0, clock_offset_sigma=0.0, correlated=(), misalignment=0.0):
        t, mount = self._times(hz), Rotation.random(rng=self.rng)
        shock = Rotation.from_rotvec(self.rng.normal(0, misalignment, 3))
        attitudes = attitude_at(t) * shock * mount
        for sigma, tau in correlated:
            kept, kicks = np.exp(-1 / hz / tau), self.rng.normal(0, sigma, (len(t), 3))
            kicks[1:] *= np.sqrt(1 - kept**2)
            attitudes = attitudes * Rotation.from_rotvec(lfilter([1], [1, -kept], kicks, axis=0))
        stated = {"clock_offset_sigma": clock_offset_sigma, "correlated": correlated}
        return t + late, attitudes, {"mount": mount.as_quat(), **stated}
