"""The emulator of coarse Sun sensors."""

import math
from typing import Final

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.fsw.devices.photodiodes import Photodiodes
from starloop.fsw.emulators.emulator import Emulator, effect_at, sensor_attitude
from starloop.fsw.jit import kernel, routine
from starloop.fsw.jit.records import Bools, Integers
from starloop.fsw.keys import normalised
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.linear import Mat, Vec
from starloop.fsw.scenario import Scenario
from starloop.fsw.world.ephemeris import EARTH_RADIUS_M
from starloop.fsw.world.episodes import Effects

# The Earth's disc is summed over this many rays, on a spiral that gives each the same solid angle.
_RAYS: Final = 400
_GOLDEN_ANGLE: Final = math.pi * (3 - math.sqrt(5))
# The photodiodes that count must fix the direction to within this many times their own noise.
_MOST_DILUTION: Final = 3.0


class PhotodiodesEmulator(Emulator):
    def __init__(self, scenario: Scenario, name: str, keys: Photodiodes, start_s: float) -> None:
        super().__init__(scenario, name, start_s)
        self._keys, self._normals = keys, np.array([normalised(normal) for normal in keys.normals])
        cosines = self._normals @ self._normals.T
        self._opposites = np.where(cosines.min(axis=1) < 1e-9 - 1, cosines.argmin(axis=1), -1)
        self._noise = self._white_noise(len(keys.normals))
        azimuths = _GOLDEN_ANGLE * np.arange(_RAYS)
        self._spiral = np.column_stack([np.cos(azimuths), np.sin(azimuths)])

    def _measure(self, times: Floats, q: Floats, rate: Floats, effects: Effects) -> Batch:
        n, keys, environment = len(times), self._keys, self._surroundings.at(times)
        ref, valid = environment.sun, keys.visible(environment, environment.sun)
        # An axis of a cube has the noise of two photodiodes.
        cosines = self._noise.take(n) * (keys.noise / math.sqrt(2) * effects["noise"][:, None])
        albedo = keys.albedo if self._surroundings.has_orbit else 0.0
        sky = ref, valid, environment.position, albedo, self._spiral
        _illuminate(np.array(self._mount), self._normals, q, effects, *sky, cosines)
        obs, valid = np.zeros((n, 3)), valid & ~effects["blinded"]
        _solve(self._normals, self._opposites, keys.threshold, cosines, valid, obs)
        columns = {"t": times, "valid": valid, "obs": obs, "ref": ref, "cosines": cosines}
        return Batch(self.topic, columns, {"cosines": np.full(n, len(self._normals))})


@kernel
def _illuminate(
    mount: Floats,
    normals: Floats,
    q: Floats,
    effects: Effects,
    suns: Floats,
    sunlit: Bools,
    positions: Floats,
    albedo: float,
    spiral: Floats,
    cosines: Floats,
) -> None:
    """Add the light of the Sun, and that of an Earth which scatters by Lambert's law."""
    for i in range(len(q)):
        effect = effect_at(effects, i)
        attitude = sensor_attitude(rot.quat(q[i]), rot.quat(mount), effect)
        a, sun = rot.matrix(rot.turned(attitude, la.vec(effect.offset))), la.vec(suns[i])
        _shine(normals, la.apply(a, sun), 1.0 if sunlit[i] else 0.0, cosines[i])
        position = la.scale(la.vec(positions[i]), 1 / EARTH_RADIUS_M)
        axes, height = _towards_earth(position), max(la.norm(position), 1.0)
        depth = 1 - math.sqrt(1 - 1 / height**2)  # the disc's solid angle, over 2π
        for k in range(len(spiral) if albedo else 0):
            cos = 1 - depth * (k + 0.5) / len(spiral)
            sin = math.sqrt(1 - cos * cos)
            ray = la.apply_transposed(axes, (sin * spiral[k, 0], sin * spiral[k, 1], cos))
            ground = la.add_scaled(position, ray, height * cos - math.sqrt(1 - (height * sin) ** 2))
            light = albedo * max(la.dot(ground, sun), 0.0) * 2 * depth / len(spiral)
            _shine(normals, la.apply(a, ray), light, cosines[i])


@routine
def _shine(normals: Floats, source: Vec, light: float, cosines: Floats) -> None:
    for k in range(len(normals)):
        cosines[k] += light * max(la.dot(la.vec(normals[k]), source), 0.0)


@routine
def _towards_earth(position: Vec) -> Mat:
    """Any axes whose z is the nadir."""
    z = la.unit(la.scale(position, -1.0))
    x = la.unit(la.cross(z, (1.0, 0.0, 0.0) if abs(z[0]) < 0.9 else (0.0, 1.0, 0.0)))
    return x, la.cross(z, x), z


@kernel
def _solve(
    normals: Floats,
    opposites: Integers,
    threshold: float,
    cosines: Floats,
    valid: Bools,
    obs: Floats,
) -> None:
    """Least squares. Two photodiodes back to back count as one, which reads their difference."""
    for i in range(len(obs)):
        normal_matrix, total = la.NONE, la.ZERO
        for k in range(len(normals)):
            normal, other = la.vec(normals[k]), opposites[k]
            if other > k or (other < 0 and cosines[i, k] > threshold):
                reading = cosines[i, k] - (cosines[i, other] if other >= 0 else 0.0)
                normal_matrix = la.mat_add_scaled(normal_matrix, la.outer(normal, normal), 1.0)
                total = la.add_scaled(total, normal, reading)
        inverse = la.inverse(la.mat_add_scaled(normal_matrix, la.EYE, 1e-12))
        valid[i] = valid[i] and la.trace(inverse) < 3 * _MOST_DILUTION**2 and la.norm(total) > 0
        if valid[i]:
            la.put(obs[i], la.unit(la.apply(inverse, total)))
