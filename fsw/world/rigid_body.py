"""A rigid body under a control torque and the gravity gradient."""

import bisect
import math
from typing import Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.jit import Record, Records, kernel, record_type, routine
from starloop.fsw.maths.linear import Vec
from starloop.fsw.maths.rotations import Quat
from starloop.fsw.scenario.world import World
from starloop.fsw.units import DEG, TIME_TOLERANCE_S
from starloop.fsw.world.ephemeris import EARTH_MU_M3_PER_S2, POSITION, Ephemeris

_BODY: Final = record_type(
    t=float,
    q=(float, 4),
    rate=(float, 3),
    torque=(float, 3),
    inertia=(float, 9),
    inverse_inertia=(float, 9),
    mu=float,
)
_MAX_STEP_S: Final = 0.01
_SKIP_STEP_S: Final = 1.0


class RigidBody:
    """Euler's equations, at times that only move forward."""

    def __init__(self, world: World, initial_q: Quat, ephemeris: Ephemeris) -> None:
        inertia = np.array(world.inertia_matrix)
        rate = np.array(world.initial_rate_deg_per_s) * DEG
        mu = EARTH_MU_M3_PER_S2 if world.gravity_gradient else 0.0
        self._body = np.zeros(1, _BODY)
        self._body[0] = 0, initial_q, rate, 0, inertia.ravel(), np.linalg.inv(inertia).ravel(), mu
        self._ephemeris = ephemeris
        self._limit = world.max_torque_nm
        self._torques: list[list[float]] = []

    def apply_torque(self, t: float, torque: list[float]) -> None:
        """Hold this torque from t, or from now if that has passed."""
        clipped = (min(max(value, -self._limit), self._limit) for value in torque)
        bisect.insort(self._torques, [t, *clipped], key=lambda row: row[0])

    def restore(self, t: float, q: list[float], rate: list[float]) -> None:
        self._body["t"], self._body["q"], self._body["rate"] = t, q, rate

    def skip_to(self, t: float) -> None:
        if len(times := np.arange(self._body["t"][0], t, _SKIP_STEP_S)):
            self.run(times)

    def run(self, times: Floats) -> tuple[Floats, Floats]:
        q, rate = np.empty((len(times), 4)), np.empty((len(times), 3))
        samples = self._ephemeris.sample(np.concatenate([self._body["t"], times]))
        count = bisect.bisect(self._torques, times[-1], key=lambda row: row[0])
        torques = np.array(self._torques[:count], dtype=float).reshape(count, 4)
        del self._torques[: _integrate(self._body, times, samples, torques, q, rate)]
        return q, rate


@kernel
def _integrate(
    bodies: Records, times: Floats, samples: Floats, torques: Floats, q: Floats, rate: Floats
) -> int:
    """Steps end at each sample and each change of torque. Returns how many changes it took."""
    body = bodies[0]
    taken = 0
    for i in range(len(times)):
        origin, start = la.vec(samples[i], POSITION), body.t
        velocity = la.scale(
            la.sub(la.vec(samples[i + 1], POSITION), origin), 1 / (times[i] - start)
        )
        while body.t < times[i]:
            while taken < len(torques) and torques[taken, 0] <= body.t + TIME_TOLERANCE_S:
                la.put(body.torque, la.vec(torques[taken], 1))
                taken += 1
            end = times[i]
            if taken < len(torques) and torques[taken, 0] < end - TIME_TOLERANCE_S:
                end = torques[taken, 0]
            steps = max(1, math.ceil((end - body.t - TIME_TOLERANCE_S) / _MAX_STEP_S))
            step = (end - body.t) / steps
            for k in range(steps):
                position = la.add_scaled(origin, velocity, body.t + k * step - start)
                _runge_kutta(body, step, position, velocity)
            body.t = end
        rot.put_quat(q[i], rot.quat(body.q))
        la.put(rate[i], la.vec(body.rate))
    return taken


@routine
def _runge_kutta(body: Record, step: float, position: Vec, velocity: Vec) -> None:
    """One classical fourth-order step."""
    q, rate = rot.quat(body.q), la.vec(body.rate)
    next_q, next_rate = q, rate
    q_dot, rate_dot = (0.0, 0.0, 0.0, 0.0), la.ZERO
    for ahead, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
        dt = ahead * step
        trial_q, trial_rate = _add_scaled(q, q_dot, dt), la.add_scaled(rate, rate_dot, dt)
        q_dot = rot.compose((trial_rate[0] / 2, trial_rate[1] / 2, trial_rate[2] / 2, 0.0), trial_q)
        rate_dot = _acceleration(body, trial_q, trial_rate, la.add_scaled(position, velocity, dt))
        next_q = _add_scaled(next_q, q_dot, weight * step)
        next_rate = la.add_scaled(next_rate, rate_dot, weight * step)
    rot.put_quat(body.q, rot.normalise(next_q))
    la.put(body.rate, next_rate)


@routine
def _acceleration(body: Record, q: Quat, rate: Vec, position: Vec) -> Vec:
    """J ω̇ = τ + 3μ/r⁵ r × Jr − ω × Jω."""
    inertia = la.mat(body.inertia)
    r, r2 = la.apply(rot.matrix(rot.normalise(q)), position), la.dot(position, position)
    torque = la.sub(la.vec(body.torque), la.cross(rate, la.apply(inertia, rate)))
    gradient = 3 * body.mu / (r2 * r2 * math.sqrt(r2))
    torque = la.add_scaled(torque, la.cross(r, la.apply(inertia, r)), gradient)
    return la.apply(la.mat(body.inverse_inertia), torque)


@routine
def _add_scaled(a: Quat, b: Quat, k: float) -> Quat:
    return a[0] + b[0] * k, a[1] + b[1] * k, a[2] + b[2] * k, a[3] + b[3] * k
