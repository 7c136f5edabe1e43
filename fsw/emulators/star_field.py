"""What a star camera sees: whether it is blind, and which stars are in its field."""

import math
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Batch, Floats
from starloop.bus.messages import Message
from starloop.fsw.devices.star import Star
from starloop.fsw.devices.tracker import FRAME_REASONS, Tracker
from starloop.fsw.emulators.emulator import Emulator, effect_at, scattered, sensor_attitude
from starloop.fsw.jit import kernel, routine
from starloop.fsw.jit.records import Floats3, Floats4, Integers, Record
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.linear import Vec
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import ARCSEC, DEG
from starloop.fsw.world.aberration import aberrate
from starloop.fsw.world.ephemeris import POSITION, SUN, earth_clearance
from starloop.fsw.world.episodes import Effects
from starloop.fsw.world.sky import guide_stars

OK: Final = FRAME_REASONS.index("ok")
_SUN: Final = FRAME_REASONS.index("sun")
_EARTH: Final = FRAME_REASONS.index("earth")
_RATE: Final = FRAME_REASONS.index("rate")
_BLINDED: Final = FRAME_REASONS.index("blinded")

_SUN_EXCLUSION_DEG: Final = 30.0
_EARTH_EXCLUSION_DEG: Final = 20.0
# The stars this far beyond the field are kept at hand, until the boresight has moved as far.
_MARGIN: Final = 4 * DEG


class _View(Record):
    mount: Floats4
    sigma: float
    half_fov: float
    sun_exclusion: float
    earth_exclusion: float
    max_rate: float
    centre: Floats3
    nearby_count: int


class StarCameraEmulator(Emulator):
    """The base of the two star sensors. `true_errors` has `theta`, the misalignment."""

    def __init__(
        self, scenario: Scenario, name: str, camera: Tracker | Star, start_s: float
    ) -> None:
        super().__init__(scenario, name, start_s)
        self._keys, self._camera = camera, _View.new()
        self._camera.mount[:], self._camera.sigma = self._mount, camera.sigma_arcsec * ARCSEC
        self._camera.half_fov = camera.fov_deg / 2 * DEG
        self._camera.max_rate = camera.max_rate_deg_per_s * DEG
        self._set_exclusions()
        self._max_stars = camera.max_stars
        if getattr(camera, "output", None) == "quaternion":
            self._noise = self._white_noise(3)
            return
        self._noise = self._white_noise(2 * camera.max_stars)
        limits = camera.magnitude_limit, camera.double_separation_arcsec
        self._sky = guide_stars(scenario.start, *limits)
        self._nearby = np.empty(len(self._sky.ids), np.int64)

    def push_message(self, topic: str, message: Message) -> None:
        super().push_message(topic, message)
        if topic == "environment":
            self._set_exclusions()

    def _set_exclusions(self) -> None:
        def angle(given: float | None, default: float) -> float:
            if given is not None:
                return given * DEG
            return default * DEG if self._surroundings.has_orbit else -math.inf

        self._camera.sun_exclusion = angle(self._keys.sun_exclusion_deg, _SUN_EXCLUSION_DEG)
        self._camera.earth_exclusion = angle(self._keys.earth_exclusion_deg, _EARTH_EXCLUSION_DEG)

    def _point(self, times: Floats, q: Floats, rate: Floats, effects: Effects) -> Integers:
        """Turn the body's attitudes into the camera's, and give each frame's reason."""
        reasons = np.empty(len(times), np.int64)
        environment = self._surroundings.at(times)
        _point(self._camera, q, rate, environment.samples, effects, reasons)
        if self._aberrated:
            aberrate(q, environment.barycentric_velocity)
        return reasons

    def _expose(self, q: Floats, reasons: Integers, effects: Effects) -> tuple[NDArray[Any], ...]:
        """For each frame: how many stars it has, and their ids, directions and references."""
        n, shape = len(q), (len(q), self._max_stars)
        stars = np.empty(shape, np.int64), np.empty((*shape, 3)), np.empty((*shape, 3))
        counts, sky = np.empty(n, np.int64), (self._sky.ids, self._sky.directions, self._nearby)
        _expose(self._camera, *sky, q, reasons, effects, self._noise.take(n), counts, *stars)
        return counts, *stars


@kernel
def _point(
    camera: _View, q: Floats, rate: Floats, samples: Floats, effects: Effects, reasons: Integers
) -> None:
    for i in range(len(q)):
        effect = effect_at(effects, i)
        attitude = sensor_attitude(rot.quat(q[i]), rot.quat(camera.mount), effect)
        rot.put_quat(q[i], rot.turned(attitude, la.vec(effect.offset)))
        boresight = rot.matrix(attitude)[2]
        position, sun = la.vec(samples[i], POSITION), la.vec(samples[i], SUN)
        if effect.blinded:
            reasons[i] = _BLINDED
        elif (
            la.angle_between(boresight, sun) < camera.sun_exclusion
            and earth_clearance(position, sun) > 0
        ):
            reasons[i] = _SUN
        elif earth_clearance(position, boresight) < camera.earth_exclusion:
            reasons[i] = _EARTH
        elif la.norm(la.vec(rate[i])) > camera.max_rate:
            reasons[i] = _RATE
        else:
            reasons[i] = OK


@kernel
def _expose(
    camera: _View,
    sky_ids: Integers,
    sky: Floats,
    nearby: Integers,
    q: Floats,
    reasons: Integers,
    effects: Effects,
    noise: Floats,
    counts: Integers,
    ids: Integers,
    obs: Floats,
    ref: Floats,
) -> None:
    """The brightest stars of each frame, with the noise of the QUEST model."""
    edge = math.cos(camera.half_fov)
    for i in range(len(q)):
        counts[i] = n = 0
        if reasons[i] != OK:
            continue
        effect, a = effect_at(effects, i), rot.matrix(rot.quat(q[i]))
        if la.dot(a[2], la.vec(camera.centre)) < math.cos(0.99 * _MARGIN):
            _gather(camera, sky, a[2], nearby)
        for k in range(camera.nearby_count):
            star = nearby[k]
            if la.dot(a[2], la.vec(sky[star])) < edge:
                continue
            seen, sigma = la.apply(a, la.vec(sky[star])), camera.sigma * effect.noise
            la.put(obs[i, n], scattered(seen, sigma, noise[i, 2 * n], noise[i, 2 * n + 1]))
            if effect.misidentified and n == 0:
                star = _neighbour(sky, star)
            ids[i, n] = sky_ids[star]
            la.put(ref[i, n], la.vec(sky[star]))
            n += 1
            if n == ids.shape[1]:
                break
        counts[i] = n


@routine
def _gather(camera: _View, sky: Floats, boresight: Vec, nearby: Integers) -> None:
    edge, count = math.cos(camera.half_fov + _MARGIN), 0
    for star in range(len(sky)):
        if la.dot(boresight, la.vec(sky[star])) >= edge:
            nearby[count] = star
            count += 1
    la.put(camera.centre, boresight)
    camera.nearby_count = count


@routine
def _neighbour(sky: Floats, star: int) -> int:
    nearest, best = star, -2.0
    for other in range(len(sky)):
        closeness = la.dot(la.vec(sky[star]), la.vec(sky[other]))
        if other != star and closeness > best:
            nearest, best = other, closeness
    return nearest


class StarEmulator(StarCameraEmulator):
    """Reports one star a sample, each of the brightest in turn."""

    def _measure(self, times: Floats, q: Floats, rate: Floats, effects: Effects) -> Batch:
        counts, ids, obs, ref = self._expose(q, self._point(times, q, rate, effects), effects)
        rows, valid = np.arange(len(times)), counts > 0
        chosen = rows, (rows + self._cadence.index - len(times)) % np.maximum(counts, 1)
        columns = {
            "t": times,
            "valid": valid,
            "obs": np.where(valid[:, None], obs[chosen], 0.0),
            "ref": np.where(valid[:, None], ref[chosen], 0.0),
            "star_id": np.where(valid, ids[chosen], -1),
        }
        return Batch(self.topic, columns)
