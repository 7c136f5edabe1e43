"""The estimators that follow the attitude with the gyro (Shuster 1990, eqs. 45 to 121).

All are linearised about one reference trajectory. The paper's is the gyro's alone, which holds
only for very good gyros; here it follows the attitude filter of the iteration before.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Final, NamedTuple

import numpy as np

from starloop.bus.batch import Floats
from starloop.tools.analysis.align.kalman import Filtered, System, run_filter
from starloop.tools.analysis.align.model import STRETCHES, Evidence, Model
from starloop.tools.ground.robust import outlier_limits
from starloop.tools.ground.samples import (
    Rates,
    apply,
    best_attitudes,
    rotation_vector,
    turn,
)
from starloop.tools.ground.track import GyroTrack

# The variances of an attitude (rad²) and of a gyro bias (rad²/s²) of which nothing is known.
_UNKNOWN: Final = np.repeat([1e-2, 1e-6], 3)
_GATE_PASSES: Final = 5


class Problem(NamedTuple):
    """The six-state system and its start, with the parameters' D (eq. 120) and C (eq. 84).

    `limits` only accept or reject; `wide` are the variances of a prior that can be taken out.
    """

    system: System
    x: Floats
    variances: Floats
    limits: Floats
    d: Floats
    c: Floats
    wide: Floats


# From a problem to the information and the gradient of its parameters.
Form = Callable[[Problem], tuple[Floats, Floats]]


def augmented_filter(problem: Problem) -> tuple[Floats, Floats]:
    """The parameters as states of the filter (eqs. 54 to 76)."""
    system = problem.system._replace(
        coupling=np.concatenate([problem.system.coupling, problem.d], axis=2),
        h=np.concatenate([problem.system.h, problem.c], axis=2),
    )
    x = np.vstack([problem.x, np.zeros((len(problem.wide), 1))])
    end = run_filter(system, x, np.concatenate([problem.variances, problem.wide]), problem.limits)
    return _without_prior(end.x[6:, 0], end.p[6:, 6:], problem.wide)


def gupta_mehra(problem: Problem) -> tuple[Floats, Floats]:
    """Least squares on the six-state filter's innovations (eq. 100)."""
    rows = _innovations(problem).reshape(-1, len(problem.wide) + 1)
    normal = rows[:, :-1].T @ rows
    return normal[:, :-1], normal[:, -1]


def friedland(problem: Problem) -> tuple[Floats, Floats]:
    """A second filter, of the parameters alone, on those innovations (eqs. 101 to 109)."""
    rows, still = _innovations(problem), np.zeros((len(problem.c), 3, 1))
    noise = np.zeros_like(problem.system.noise)
    system = System(still, still, noise, rows[:, :, :-1], rows[:, :, -1:])
    end = run_filter(system, np.zeros((len(problem.wide), 1)), problem.wide, problem.limits)
    return _without_prior(end.x[:, 0], end.p, problem.wide)


def _innovations(problem: Problem) -> Floats:
    """[F ν] of eqs. 92 and 98, whitened.

    By eqs. 95 and 121, −T obeys the filter's own equations with C as the data and −D as the
    drive, so the filter carries it as more columns of its state.
    """
    system = problem.system._replace(
        drive=np.concatenate([-problem.d, problem.system.drive], axis=2),
        z=np.concatenate([problem.c, problem.system.z], axis=2),
    )
    x = np.hstack([np.zeros((6, len(problem.wide))), problem.x])
    return run_filter(system, x, problem.variances, problem.limits).innovations


def _without_prior(mean: Floats, cov: Floats, prior: Floats) -> tuple[Floats, Floats]:
    information = np.linalg.inv(cov)
    information = (information + information.T) / 2
    return information - np.diag(1 / prior), np.asarray(np.linalg.solve(cov, mean))


class DynamicEstimator:
    """Holds the reference trajectory. `outliers` are times, by sensor, to leave out at first."""

    def __init__(self, model: Model, form: Form, outliers: Sequence[Floats]) -> None:
        assert model.gyro is not None
        self.model, self.form, self._prior, self.gyro = model, form, model.gyro, model.gyro
        track = GyroTrack(self.gyro)
        self._samples = [sensor.take(track.segment(sensor.t) >= 0) for sensor in model.sensors]
        counts = [len(samples.t) for samples in self._samples]
        times = np.concatenate([samples.t for samples in self._samples])
        order = np.argsort(times, kind="stable")
        self._t, self._sensor = times[order], np.repeat(np.arange(len(counts)), counts)[order]
        self._dof = np.array([samples.dof for samples in self._samples])[self._sensor]
        self._segment = track.segment(self._t)
        known = [np.isin(s.t, bad) for s, bad in zip(self._samples, outliers, strict=True)]
        self._good = ~np.concatenate(known)[order]
        self._restarts = np.zeros((len(times), 6))
        self._reference: Floats | None = None
        self._last: Problem | None = None

    def evidence(self, point: Floats, screen: bool) -> Evidence:
        """The normal equations about `point`. With `screen`, outliers are chosen anew."""
        problem, nis = self.problem(point, screen)
        self._last = problem
        used, rejected = (
            np.bincount(self._sensor[rows], minlength=len(self._samples)).tolist()
            for rows in (self._good, ~self._good)
        )
        squares, dof = float(nis[self._good].sum()), int(self._dof[self._good].sum())
        return Evidence(*self.form(problem), used, rejected, squares, dof)

    def stretches(self) -> Floats:
        """The last normal equations, by stretch of time."""
        assert self._last is not None
        parts = np.array_split(_innovations(self._last), STRETCHES)
        flat = (part.reshape(-1, self.model.size + 1) for part in parts)
        return np.array([rows.T @ rows for rows in flat])

    def problem(self, point: Floats, screen: bool) -> tuple[Problem, Floats]:
        """The linear problem about `point` and each sample's NIS. The reference then moves on."""
        track = GyroTrack(self.model.calibrated_gyro(self.gyro, point))
        by_gyro = track.at(self._t)
        if self._reference is None:
            self._reference = self._first_reference(point, by_gyro)
        problem = self._linearise(point, track, by_gyro, self._reference)
        if screen:
            self._screen(problem)
        problem.system.noise[:, range(6), range(6)] += self._restarts
        problem = problem._replace(limits=np.where(self._good, np.inf, -1.0))
        filtered = run_filter(problem.system, problem.x, problem.variances, problem.limits)
        self._reference = self._reference @ turn(apply(by_gyro.mT, filtered.states[:, :3]))
        bias = self.gyro.bias + np.median(filtered.states[:, 3:], axis=0)
        self.gyro = replace(self.gyro, bias=bias)
        return problem, filtered.nis

    def _linearise(
        self, point: Floats, track: GyroTrack, by_gyro: Floats, reference: Floats
    ) -> Problem:
        """The states are the attitude's error, in the track's axes, and that of the gyro bias."""
        model, count = self.model, len(self._t)
        z, h = np.zeros((count, 3, 1)), np.zeros((count, 3, 6))
        c, d = np.zeros((2, count, 3, model.size))
        for index, samples in enumerate(self._samples):
            if len(rows := np.flatnonzero(self._sensor == index)):
                value, by_attitude, c[rows] = model.linearise(
                    index, samples, reference[rows], point
                )
                z[rows, :, 0], h[rows, :, :3] = value, by_attitude @ by_gyro[rows].mT

        drift = track.drift(self._t)
        if model.gyro_errors is not None:
            d[:, :, model.gyro_errors] = drift.by_matrix * self.gyro.errors_sigma.ravel()
        noise = _process_noise(self.gyro, self._t, drift.by_bias, drift.walk)
        offsets, drive = reference @ by_gyro.mT, np.zeros((count, 3, 1))
        drive[1:, :, 0] = rotation_vector(offsets[1:].mT @ offsets[:-1])
        # Across a gap in the gyro's data the attitude starts afresh.
        fresh = np.flatnonzero(np.diff(self._segment)) + 1
        drift.by_bias[fresh], d[fresh], drive[fresh], noise[fresh, :3] = 0, 0, 0, 0
        noise[fresh, :3, :3] = np.diag(_UNKNOWN[:3])

        x = np.concatenate([np.zeros(3), np.ones(3) * self._prior.bias - self.gyro.bias])[:, None]
        variances = np.concatenate([_UNKNOWN[:3], np.ones(3) * self.gyro.bias_sigma**2])
        system = System(drift.by_bias, drive, noise, h, z)
        return Problem(system, x, variances, np.full(count, np.inf), d, c, model.wide_variances)

    def _screen(self, problem: Problem) -> None:
        """Gate the attitude filter, tightening the limits until they settle."""

        def gated(limits: Floats) -> Filtered:
            return run_filter(problem.system, problem.x, problem.variances, limits, _UNKNOWN)

        filtered, limits = gated(problem.limits), problem.limits
        for _ in range(_GATE_PASSES):
            tighter = outlier_limits(filtered.nis, self._dof, self._sensor)
            if np.all(tighter > 0.9 * limits):
                break
            filtered, limits = gated(tighter), tighter
        self._good = filtered.nis <= limits
        self._restarts = np.diagonal(filtered.noise - problem.system.noise, axis1=1, axis2=2)

    def _first_reference(self, point: Floats, by_gyro: Floats) -> Floats:
        """Wahba's problem on the samples around each one, carried there by the gyro.

        Wider windows weigh far less, so they decide only an axis that the narrow ones leave open.
        """
        profiles = np.zeros((len(self._t), 3, 3))
        for index, samples in enumerate(self._samples):
            if len(samples.t):
                profiles[self._sensor == index] = self.model.profile(index, samples, point)
        profiles[~self._good] = 0
        sums = np.concatenate([np.zeros((1, 3, 3)), np.cumsum(profiles @ by_gyro.mT, axis=0)])
        first = np.searchsorted(self._segment, self._segment, "left")
        last = np.searchsorted(self._segment, self._segment, "right")
        windows = np.zeros_like(profiles)
        for reach_s, weight in ((3, 1), (30, 1e-3), (300, 1e-6), (np.inf, 1e-9)):
            start = np.maximum(np.searchsorted(self._t, self._t - reach_s), first)
            end = np.minimum(np.searchsorted(self._t, self._t + reach_s), last)
            windows += weight * (sums[end] - sums[start])
        return best_attitudes(windows) @ by_gyro


def _process_noise(gyro: Rates, t: Floats, by_bias: Floats, walk: Floats) -> Floats:
    """The upper triangle of Q. The bias's walk within a step is taken at the mean attitude."""
    wander = np.diff(t, prepend=t[0])[:, None, None] * np.diag(gyro.bias_walk_bound)
    noise = np.zeros((len(t), 6, 6))
    noise[:, :3, :3] = walk + by_bias @ wander @ by_bias.mT / 3
    noise[:, :3, 3:], noise[:, 3:, 3:] = by_bias @ wander / 2, wander
    return noise
