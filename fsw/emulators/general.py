"""An emulator for each general kind of measurement. They ask the device what it observes."""

from typing import Any, Final

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.bus.messages import Message
from starloop.fsw.devices.kinds import Environment
from starloop.fsw.devices.plugins import checked_rows, users_code
from starloop.fsw.emulators.emulator import Emulator, effect_at, scattered, sensor_attitude
from starloop.fsw.jit import kernel
from starloop.fsw.jit.records import Bools
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import ARCSEC, NT
from starloop.fsw.world.environment import reference_of
from starloop.fsw.world.episodes import Effects
from starloop.fsw.world.held import Held


class _General(Emulator):
    # How many noise values a sample takes.
    _width: int

    def __init__(self, scenario: Scenario, name: str, start_s: float) -> None:
        super().__init__(scenario, name, start_s)
        self._sensor: Any = scenario.sensors[name]
        self._noise = self._white_noise(self._width)

    def _visible(self, environment: Environment, value: Floats, effects: Effects) -> Any:
        with users_code(self._sensor):
            given = self._sensor.visible(environment, value)
        visible = checked_rows(self._sensor, "visible", given, (len(value),), bool)
        return visible & ~effects["blinded"]

    def _observe(self, times: Floats, q: Floats, effects: Effects) -> tuple[Floats, Floats, Any]:
        """The reference, the same in sensor axes, and whether the sensor sees it."""
        environment, turns = self._surroundings.at(times), self._sensor.measures != "vector"
        ref, value = reference_of(self._sensor, environment), np.empty((len(times), 3))
        _to_sensor_axes(np.array(self._mount), q, ref, effects, turns, value)
        return ref, value, self._visible(environment, value, effects) & np.isfinite(value[:, 0])


class QuaternionEmulator(_General):
    _width = 3

    def _measure(self, times: Floats, q: Floats, rate: Floats, effects: Effects) -> Batch:
        _to_sensor_attitude(np.array(self._mount), q, effects)
        valid = self._visible(self._surroundings.at(times), q, effects)
        sigma = np.array(self._sensor.attitude_sigma_arcsec) * ARCSEC
        jitter(q, self._noise.take(len(times)) * sigma, valid, effects)
        return Batch(self.topic, {"t": times, "valid": valid, "q": q})


class DirectionEmulator(_General):
    _width = 2

    def _measure(self, times: Floats, q: Floats, rate: Floats, effects: Effects) -> Batch:
        ref, obs, valid = self._observe(times, q, effects)
        _scatter(obs, self._sensor.noise, self._noise.take(len(times)), valid, effects)
        return Batch(self.topic, {"t": times, "valid": valid, "obs": obs, "ref": ref})


class VectorEmulator(_General):
    _width = 3

    def __init__(self, scenario: Scenario, name: str, start_s: float) -> None:
        super().__init__(scenario, name, start_s)
        self._couplings = scenario.stray_fields(name)
        self._stray_fields = {topic: Held() for topic in self._couplings}

    def push_message(self, topic: str, message: Message) -> None:
        if topic in self._couplings:
            field = [part * NT * message["dipole"] for part in self._couplings[topic]]
            self._stray_fields[topic].push(message["t"], field)
        else:
            super().push_message(topic, message)

    def _measure(self, times: Floats, q: Floats, rate: Floats, effects: Effects) -> Batch:
        ref, value, valid = self._observe(times, q, effects)
        for field in filter(None, self._stray_fields.values()):
            value += field.at(times)
        obs = (1 + self.true_errors["scale"] + effects["scale"]) * value + self.true_errors["bias"]
        noise = self._sensor.noise * effects["noise"][:, None] * self._noise.take(len(times))
        limit = effects["limit"][:, None]
        obs = np.where(valid[:, None], np.clip(obs + (effects["offset"] + noise), -limit, limit), 0)
        return Batch(self.topic, {"t": times, "valid": valid, "obs": obs, "ref": ref})


class CosineEmulator(_General):
    _width = 1

    def _measure(self, times: Floats, q: Floats, rate: Floats, effects: Effects) -> Batch:
        ref, value, valid = self._observe(times, q, effects)
        noise = self._sensor.noise * effects["noise"] * self._noise.take(len(times))[:, 0]
        cosine = np.where(valid, value[:, 2] + noise, 0.0)
        return Batch(self.topic, {"t": times, "valid": valid, "cosine": cosine, "ref": ref})


EMULATORS: Final[dict[str, type[_General]]] = {
    "attitude": QuaternionEmulator,
    "direction": DirectionEmulator,
    "vector": VectorEmulator,
    "cosine": CosineEmulator,
}


@kernel
def jitter(q: Floats, noise: Floats, valid: Bools, effects: Effects) -> None:
    """Turn each attitude by its noise."""
    for i in range(len(q)):
        noisy = rot.turned(rot.quat(q[i]), la.scale(la.vec(noise[i]), effect_at(effects, i).noise))
        rot.put_quat(q[i], rot.canonical(noisy) if valid[i] else rot.IDENTITY)


@kernel
def _to_sensor_attitude(mount: Floats, q: Floats, effects: Effects) -> None:
    for i in range(len(q)):
        effect = effect_at(effects, i)
        attitude = sensor_attitude(rot.quat(q[i]), rot.quat(mount), effect)
        rot.put_quat(q[i], rot.turned(attitude, la.vec(effect.offset)))


@kernel
def _to_sensor_axes(
    mount: Floats, q: Floats, ref: Floats, effects: Effects, offset_turns: bool, value: Floats
) -> None:
    for i in range(len(q)):
        effect = effect_at(effects, i)
        attitude = sensor_attitude(rot.quat(q[i]), rot.quat(mount), effect)
        if offset_turns:
            attitude = rot.turned(attitude, la.vec(effect.offset))
        la.put(value[i], la.apply(rot.matrix(attitude), la.vec(ref[i])))


@kernel
def _scatter(obs: Floats, sigma: float, noise: Floats, valid: Bools, effects: Effects) -> None:
    for i in range(len(obs)):
        scale = sigma * effect_at(effects, i).noise
        seen = scattered(la.vec(obs[i]), scale, noise[i, 0], noise[i, 1])
        la.put(obs[i], seen if valid[i] else la.ZERO)
