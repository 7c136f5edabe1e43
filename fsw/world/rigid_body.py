"""A rigid body with its wheels, under control torques and those of the environment."""

import bisect
import math
from collections.abc import Sequence
from typing import Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.jit import kernel, routine
from starloop.fsw.jit.records import Array, Floats3, Floats4, Floats9, Record
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.linear import Vec
from starloop.fsw.maths.rotations import Quat
from starloop.fsw.scenario.world import World
from starloop.fsw.units import DEG, TIME_TOLERANCE_S
from starloop.fsw.world.actuators import Actuators, ActuatorState, Samples, actuate, report
from starloop.fsw.world.atmosphere import airspeed, density
from starloop.fsw.world.ephemeris import EARTH_MU_M3_PER_S2, FIELD, POSITION, VELOCITY, Ephemeris


class _Body(Record):
    t: float
    q: Floats4
    rate: Floats3
    total: Floats3  # the momentum, with the wheels', in inertial axes
    torque: Floats3
    inertia: Floats9
    inverse_inertia: Floats9
    mu: float
    residual_dipole: Floats3
    drag_areas: Floats3  # times half the drag coefficient
    drag_centre: Floats3
    density: float  # 0: by the height
    max_step: float
    has_wheels: bool
    # These hold for one step: the dipole in body axes, the other two in inertial ones.
    dipole: Floats3
    field: Floats3
    flow: Floats3  # the airspeed times the root of the density


_MAX_STEP_S, _LEAST_STEP_S = 0.01, 1e-4
# A step is no longer than this angle of the fastest nutation that the wheels can cause.
_NUTATION_PER_STEP: Final = 0.1
_SKIP_STEP_S: Final = 1.0
# A change is a row of its time, whose it is (an actuator's number, or this), and three values.
_TORQUE: Final = -1


class RigidBody:
    """Euler's equations, at times that only move forward. `samples` are the last run's."""

    def __init__(
        self, world: World, initial_q: Quat, ephemeris: Ephemeris, actuators: Actuators
    ) -> None:
        inertia, self._body = np.array(world.inertia_matrix), _Body.new()
        body = self._body
        body.inertia[:], body.inverse_inertia[:] = inertia.ravel(), np.linalg.inv(inertia).ravel()
        body.mu = EARTH_MU_M3_PER_S2 if world.gravity_gradient else 0.0
        body.residual_dipole[:] = world.residual_dipole_am2
        if drag := world.drag:
            body.drag_areas[:] = np.array(drag.area_m2) * drag.coefficient / 2
            body.drag_centre[:], body.density = drag.centre_m, drag.density_kg_per_m3 or 0.0
        nutation = actuators.state["max_momentum"].sum() / np.linalg.eigvalsh(inertia)[0]
        step = _NUTATION_PER_STEP / nutation if nutation else math.inf
        body.max_step = min(max(step, _LEAST_STEP_S), _MAX_STEP_S)
        body.has_wheels = nutation > 0
        self._ephemeris, self._actuators = ephemeris, actuators
        self._limit = world.max_torque_nm
        self._changes: list[list[float]] = []
        self.restore(0.0, initial_q, [rate * DEG for rate in world.initial_rate_deg_per_s])

    def apply_torque(self, t: float, torque: list[float]) -> None:
        """Hold this torque from t, or from now if that has passed."""
        clipped = (min(max(value, -self._limit), self._limit) for value in torque)
        bisect.insort(self._changes, [t, _TORQUE, *clipped], key=lambda row: row[0])

    def apply_drive(self, t: float, actuator: int, value: float) -> None:
        """Likewise for the drive of the actuator with this number."""
        bisect.insort(self._changes, [t, actuator, value, 0, 0], key=lambda row: row[0])

    def restore(self, t: float, q: Sequence[float], rate: Sequence[float]) -> None:
        body, units = self._body, self._actuators.state
        body.t, body.q[:], body.rate[:] = t, q, rate
        own = body.inertia.reshape(3, 3) @ rate + units["momentum"] @ units["axis"]
        body.total[:] = own @ rot.matrix(rot.quat(q))

    def skip_to(self, t: float) -> None:
        if len(times := np.arange(self._body.t, t, _SKIP_STEP_S)):
            self.run(times)

    def run(self, times: Floats) -> tuple[Floats, Floats]:
        q, rate = np.empty((len(times), 4)), np.empty((len(times), 3))
        edges = np.concatenate([[self._body.t], times])
        count = bisect.bisect(self._changes, times[-1], key=lambda row: row[0])
        changes = np.array(self._changes[:count], dtype=float).reshape(count, 5)
        self.samples = self._actuators.samples(edges[:-1])
        inputs = self._actuators.state, times, self._ephemeris.sample(edges), changes
        del self._changes[: _integrate(self._body, *inputs, self.samples, q, rate)]
        return q, rate


@kernel
def _integrate(
    body: _Body,
    actuators: Array[ActuatorState],
    times: Floats,
    orbit: Floats,
    changes: Floats,
    samples: Samples,
    q: Floats,
    rate: Floats,
) -> int:
    """Steps end at each sample and each change of a drive. Returns how many changes it took."""
    taken = 0
    for i in range(len(times)):
        origin, start = la.vec(orbit[i], POSITION), body.t
        velocity = la.scale(la.sub(la.vec(orbit[i + 1], POSITION), origin), 1 / (times[i] - start))
        while body.t < times[i]:
            while taken < len(changes) and changes[taken, 0] <= body.t + TIME_TOLERANCE_S:
                if changes[taken, 1] == _TORQUE:
                    la.put(body.torque, la.vec(changes[taken], 2))
                else:
                    actuators[int(changes[taken, 1])].drive = changes[taken, 2]
                taken += 1
            end = times[i]
            if taken < len(changes) and changes[taken, 0] < end - TIME_TOLERANCE_S:
                end = changes[taken, 0]
            steps = max(1, math.ceil((end - body.t - TIME_TOLERANCE_S) / body.max_step))
            step = (end - body.t) / steps
            for k in range(steps):
                elapsed = body.t + k * step - start
                _surround(body, orbit[i], orbit[i + 1], (elapsed + step / 2) / (times[i] - start))
                stored, driving, dipole = actuate(actuators, samples[i], la.vec(body.rate), step)
                la.put(body.dipole, la.add(dipole, la.vec(body.residual_dipole)))
                position = la.add_scaled(origin, velocity, elapsed)
                _runge_kutta(body, step, position, velocity, stored, driving)
            body.t = end
        rot.put_quat(q[i], rot.quat(body.q))
        la.put(rate[i], la.vec(body.rate))
        report(actuators, la.vec(body.rate), samples[i])
    return taken


@routine
def _surround(body: _Body, first: Floats, last: Floats, share: float) -> None:
    """Set the field and the flow to those at this share of the way between two samples."""
    la.put(body.field, _between(first, last, FIELD, share))
    if la.norm(la.vec(body.drag_areas)):
        position = _between(first, last, POSITION, share)
        flow = airspeed(position, _between(first, last, VELOCITY, share))
        la.put(body.flow, la.scale(flow, math.sqrt(body.density or density(position))))


@routine
def _between(first: Floats, last: Floats, at: int, share: float) -> Vec:
    return la.add_scaled(la.vec(first, at), la.sub(la.vec(last, at), la.vec(first, at)), share)


@routine
def _runge_kutta(
    body: _Body, step: float, position: Vec, velocity: Vec, stored: Vec, driving: Vec
) -> None:
    """One classical fourth-order step. The wheels have `stored`, and gain it at `driving`."""
    q, rate = rot.quat(body.q), la.vec(body.rate)
    next_q, next_rate = q, rate
    q_dot, rate_dot = (0.0, 0.0, 0.0, 0.0), la.ZERO
    total = la.vec(body.total)
    for ahead, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
        dt = ahead * step
        trial_q, trial_rate = _add_scaled(q, q_dot, dt), la.add_scaled(rate, rate_dot, dt)
        q_dot = rot.compose((trial_rate[0] / 2, trial_rate[1] / 2, trial_rate[2] / 2, 0.0), trial_q)
        there, wheels = la.add_scaled(position, velocity, dt), la.add_scaled(stored, driving, dt)
        rate_dot, outside = _acceleration(body, trial_q, trial_rate, there, wheels, driving)
        next_q = _add_scaled(next_q, q_dot, weight * step)
        next_rate = la.add_scaled(next_rate, rate_dot, weight * step)
        total = la.add_scaled(total, outside, weight * step)
    next_q = rot.normalise(next_q)
    if body.has_wheels:
        # They may hold far more than the total, in which the step's error would then be large.
        own = la.sub(la.apply(rot.matrix(next_q), total), la.add_scaled(stored, driving, step))
        next_rate = la.apply(la.mat(body.inverse_inertia), own)
    rot.put_quat(body.q, next_q)
    la.put(body.rate, next_rate)
    la.put(body.total, total)


@routine
def _acceleration(
    body: _Body, q: Quat, rate: Vec, position: Vec, wheels: Vec, driving: Vec
) -> tuple[Vec, Vec]:
    """J ω̇ = τ + m × B + c × F + 3μ/r⁵ r × Jr − ḣ − ω × (Jω + h).

    Also returns the torque from outside, in inertial axes.
    """
    inertia, a = la.mat(body.inertia), rot.matrix(rot.normalise(q))
    r, r2 = la.apply(a, position), la.dot(position, position)
    gravity, gradient = la.cross(r, la.apply(inertia, r)), 3 * body.mu / (r2 * r2 * math.sqrt(r2))
    flow = la.apply(a, la.vec(body.flow))
    swept = la.dot(la.vec(body.drag_areas), (abs(flow[0]), abs(flow[1]), abs(flow[2])))
    applied = la.add_scaled(la.vec(body.torque), la.cross(flow, la.vec(body.drag_centre)), swept)
    applied = la.add(applied, la.cross(la.vec(body.dipole), la.apply(a, la.vec(body.field))))
    gyroscopic = la.cross(rate, la.add(la.apply(inertia, rate), wheels))
    torque = la.add_scaled(la.sub(la.sub(applied, driving), gyroscopic), gravity, gradient)
    outside = la.apply_transposed(a, la.add_scaled(applied, gravity, gradient))
    return la.apply(la.mat(body.inverse_inertia), torque), outside


@routine
def _add_scaled(a: Quat, b: Quat, k: float) -> Quat:
    return a[0] + b[0] * k, a[1] + b[1] * k, a[2] + b[2] * k, a[3] + b[3] * k
