"""A filter's step in time: its transition and its process noise, applied to the covariance."""

import math

from starloop.fsw.estimator.filter import ekf
from starloop.fsw.estimator.model.blocks import JERK
from starloop.fsw.estimator.model.dynamics import Motion, transition
from starloop.fsw.estimator.model.records import GaussMarkov, Model
from starloop.fsw.estimator.model.states import Filter
from starloop.fsw.jit import routine
from starloop.fsw.maths import rotations as rot


@routine
def propagate(model: Model, f: Filter, motion: Motion) -> None:
    step, noise = transition(model, f, motion)
    rot.put_quat(f.q, rot.normalise(rot.compose(step, rot.quat(f.q))))
    _add_random_walks(model, f, 0.5 * motion.dt)
    ekf.transform(model, f, rot.matrix(step), noise)
    _add_random_walks(model, f, 0.5 * motion.dt)
    if motion.coasting:
        _step_own_motion(model, f, motion.dt)
    for k in range(len(model.gauss_markovs)):
        term = model.gauss_markovs[k]
        if term.at >= f.n:
            break
        _step_gauss_markov(f, term, motion.dt)


@routine
def _step_own_motion(model: Model, f: Filter, dt: float) -> None:
    """The rate's rows of Φ, and the noise of a white jerk on attitude, rate and acceleration."""
    p, jerk = f.cov, f.levels[JERK] * dt
    for axis in range(3):
        w, a = model.at.rate + axis, model.at.acceleration + axis
        _add_state(f, w, a, dt)
        p[axis, axis] += jerk * dt**4 / 20
        p[axis, w] = p[w, axis] = p[axis, w] + jerk * dt**3 / 8
        p[axis, a] = p[a, axis] = p[axis, a] + jerk * dt**2 / 6
        p[w, w] += jerk * dt**2 / 3
        p[w, a] = p[a, w] = p[w, a] + jerk * dt / 2
        p[a, a] += jerk


@routine
def _add_random_walks(model: Model, f: Filter, dt: float) -> None:
    p = f.cov
    for k in range(len(model.walks)):
        walk = model.walks[k]
        if walk.at < f.n:
            p[walk.at, walk.at] += walk.density * f.levels[walk.level] * dt


@routine
def _step_gauss_markov(f: Filter, term: GaussMarkov, dt: float) -> None:
    """The exact step of a first-order Gauss-Markov block."""
    p, x, lost = f.cov, f.x, -math.expm1(-dt / term.tau)
    kept = 1.0 - lost
    for axis in range(3):
        i = term.at + axis
        fresh = lost * (1 + kept) * term.variance[axis] * f.levels[term.level]
        own, whole = kept * kept * p[i, i] + fresh, term.part_of + axis
        if term.part_of:
            _add_state(f, whole, i, -lost)
        # Far above the least float, so that an error which has died out costs no slow arithmetic.
        shrink = kept if own > 1e-60 else 0.0
        x[i] *= shrink
        for j in range(f.n):
            p[i, j] = p[j, i] = shrink * p[i, j]
        p[i, i] = own if own > 1e-60 else 0.0
        if term.part_of:
            p[whole, whole] += fresh
            p[whole, i] = p[i, whole] = p[whole, i] + fresh


@routine
def _add_state(f: Filter, to: int, i: int, factor: float) -> None:
    """The step that adds a multiple of state i to another."""
    p, x = f.cov, f.x
    x[to] += factor * x[i]
    own = p[to, to] + factor * (2 * p[to, i] + factor * p[i, i])
    for j in range(f.n):
        p[to, j] = p[j, to] = p[to, j] + factor * p[i, j]
    p[to, to] = own
