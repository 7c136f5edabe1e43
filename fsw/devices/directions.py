"""The Sun-sensor and magnetometer emulators."""

import math

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.fsw.devices.sensor import Emulator, effect_at, scattered, sensor_attitude
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.jit import Records, kernel
from starloop.fsw.maths.noise import drawn
from starloop.fsw.scenario import Scenario
from starloop.fsw.scenario.sensors import Mag, Sun
from starloop.fsw.units import ARCSEC, DEG, NT, PPM
from starloop.fsw.world.ephemeris import FIELD, SUN, Ephemeris, in_eclipse


class SunEmulator(Emulator):
    """`true_errors` has `theta`, the misalignment."""

    def __init__(self, scenario: Scenario, name: str, sun: Sun, start_s: float) -> None:
        super().__init__(scenario, name, start_s)
        self._ephemeris = Ephemeris(scenario)
        self._has_orbit = scenario.orbit is not None
        self._sigma = sun.sigma_arcsec * ARCSEC
        self._edge = math.cos(sun.fov_deg * DEG / 2) if sun.fov_deg < 360 else -math.inf
        self._noise = self._white_noise(2)

    def _measure(self, times: Floats, q: Floats, rate: Floats, effects: Records) -> Batch:
        samples = self._ephemeris.sample(times)
        ref, obs = samples[:, SUN : SUN + 3].copy(), np.empty((len(times), 3))
        valid = ~(in_eclipse(samples) & self._has_orbit)
        noise = self._noise.take(len(times))
        _see_sun(np.array(self._mount), self._sigma, self._edge, q, ref, effects, noise, valid, obs)
        return Batch(self.topic, {"t": times, "valid": valid, "obs": obs, "ref": ref})


class MagEmulator(Emulator):
    """`true_errors` has `theta`, `bias` and `scale`."""

    def __init__(self, scenario: Scenario, name: str, mag: Mag, start_s: float) -> None:
        super().__init__(scenario, name, start_s)
        self._ephemeris = Ephemeris(scenario, field=True)
        bias = drawn(self._stream("bias"), mag.bias_nt, mag.bias_sigma_nt, mag.true_bias_nt)
        scale = drawn(self._stream("scale"), mag.scale_ppm, mag.scale_sigma_ppm, mag.true_scale_ppm)
        self.true_errors.update(bias=bias * NT, scale=scale * PPM)
        self._model = np.array(self._mount), 1 + scale * PPM, bias * NT, mag.sigma_nt * NT
        self._noise = self._white_noise(3)

    def _measure(self, times: Floats, q: Floats, rate: Floats, effects: Records) -> Batch:
        n = len(times)
        ref, obs = self._ephemeris.sample(times)[:, FIELD : FIELD + 3].copy(), np.empty((n, 3))
        _feel_field(*self._model, q, ref, effects, self._noise.take(n), obs)
        return Batch(self.topic, {"t": times, "valid": np.ones(n, bool), "obs": obs, "ref": ref})


@kernel
def _see_sun(
    mount: Floats,
    sigma: float,
    edge: float,
    q: Floats,
    ref: Floats,
    effects: Records,
    noise: Floats,
    valid: Records,
    obs: Floats,
) -> None:
    for i in range(len(q)):
        effect = effect_at(effects, i)
        attitude = sensor_attitude(rot.quat(q[i]), rot.quat(mount), effect)
        sun = la.apply(rot.matrix(rot.turned(attitude, la.vec(effect.offset))), la.vec(ref[i]))
        valid[i] = valid[i] and sun[2] >= edge and not effect.blinded
        seen = scattered(sun, sigma * effect.noise, noise[i, 0], noise[i, 1])
        la.put(obs[i], seen if valid[i] else la.ZERO)


@kernel
def _feel_field(
    mount: Floats,
    gain: Floats,
    bias: Floats,
    sigma: float,
    q: Floats,
    ref: Floats,
    effects: Records,
    noise: Floats,
    obs: Floats,
) -> None:
    """(1 + scale) A B + bias + noise."""
    for i in range(len(q)):
        effect = effect_at(effects, i)
        attitude = sensor_attitude(rot.quat(q[i]), rot.quat(mount), effect)
        field = la.apply(rot.matrix(attitude), la.vec(ref[i]))
        for axis in range(3):
            sensed = (gain[axis] + effect.scale[axis]) * field[axis] + bias[axis]
            sensed += effect.offset[axis] + sigma * effect.noise * noise[i, axis]
            obs[i, axis] = min(max(sensed, -effect.limit), effect.limit)
