"""Noise levels, by the likelihood of the filter's innovations.

The parameters are the logarithms of factors on the levels so far. Each sample's score comes from a
finite difference, and their outer product stands for the Hessian (Berndt, Hall, Hall and Hausman).
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Final, Literal, NamedTuple

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.units import ARCSEC
from starloop.tools.analysis.fit.model import SensorModel, noisier
from starloop.tools.ground.samples import Attitudes, Rates, Samples, sample_period

# Data without noise gets these, or rounding would pass for outliers.
LEAST_NOISE: Final = 0.02 * ARCSEC
LEAST_ARW: Final = 5e-9
# The rate random walk that is assumed until the data shows another, per angle random walk.
RRW_PER_ARW: Final = 1e-3
_RRW_STEPS: Final = np.log([0.2, 1, 3, 10, 40, 160, 640])
# The outliers are gone by now. The gate is there only to notice a jump.
_GATE: Final = 1e-14
_NUDGE: Final = 0.02
_LONGEST_STEP: Final = 1.2
_MOST_STEPS: Final = 12
_LEAST_GAIN: Final = 0.1
# A level may be this many e-folds from where it starts (1σ). That holds one that is not seen.
_PRIOR: Final = 2.5
_MOST_TERMS: Final = 2
_TAU_RATIO: Final = 5.0
# A correlated term is tried if its score is this many σ, and kept if it gains this log-likelihood.
_SCORE: Final = 3.5
_WORTH: Final = 7.0
_DISAGREES: Final = 4.0


class Level(NamedTuple):
    """`axis` is None for all axes at once. `term` counts a sensor's correlated terms."""

    sensor: str
    kind: Literal["white", "correlated", "tau", "arw", "rrw"]
    axis: int | None = None
    term: int = 0


@dataclass(frozen=True)
class NoiseFit:
    model: SensorModel
    levels: list[Level]
    cov: Floats
    """Of the logarithms of the levels."""

    @property
    def errors(self) -> dict[Level, float]:
        return dict(zip(self.levels, np.sqrt(np.diag(self.cov)).tolist(), strict=True))

    def given(self, level: Level, exponent: float, error: float) -> "NoiseFit":
        """With other evidence of how far off one level is, unless the two disagree."""
        column = self.cov[:, (k := self.levels.index(level))]
        if exponent**2 > _DISAGREES**2 * (variance := column[k] + error**2):
            return self
        model = self.model
        for one, share in zip(self.levels, column / variance, strict=True):
            model = scaled(model, one, share * exponent)
        return NoiseFit(model, self.levels, self.cov - np.outer(column, column) / variance)


def fit_noise(
    model: SensorModel, names: Collection[str], search: bool, tick: Callable[[], None]
) -> NoiseFit:
    """Of the sensors in `names`. With `search`, correlated terms are added where they show."""
    problem = _Problem(model, names, tick)
    problem.maximise()
    for _ in range(_MOST_TERMS * search):
        if not (terms := problem.promising_terms()):
            break
        wider = _Problem(_with_terms(problem.model, terms), names, tick)
        wider.maximise()
        if wider.total < problem.total + _WORTH:
            break
        problem = wider
        if (leaner := problem.pruned()) is not problem.model:
            problem = _Problem(leaner, names, tick)
            problem.maximise()
    return NoiseFit(problem.model, problem.levels, problem.cov)


def best_rrw(model: SensorModel, gyro: str, gate: float) -> SensorModel:
    """The likelihood is flat where the walk is too small to show, so a search must start above."""
    level = Level(gyro, "rrw")
    steps = np.append(_RRW_STEPS, now := _from_prior(model, level))
    models = [scaled(model, level, step - now) for step in steps]
    gains = [one.filtered(gate).log_likelihood for one in models] - (steps / _PRIOR) ** 2 / 2
    return models[int(np.argmax(gains))]


def _from_prior(model: SensorModel, level: Level) -> float:
    """In e-folds. Short data says little of the rate random walk, so its prior must stay put."""
    if level.kind != "rrw" or (gyro := model.rates) is None:
        return 0.0
    return float(np.log(np.mean(gyro.rrw) / np.mean(gyro.arw) / RRW_PER_ARW))


def scaled(model: SensorModel, level: Level, exponent: float) -> SensorModel:
    sensor, factors = model.sensors[level.sensor], np.ones(3)
    factors[slice(None) if level.axis is None else level.axis] = np.exp(exponent)
    if isinstance(sensor, Rates):
        walk = np.maximum(getattr(sensor, level.kind) * factors, LEAST_ARW * (level.kind == "arw"))
        return model.changed(level.sensor, **{level.kind: walk})
    if level.kind == "white":
        factors = np.maximum(factors, LEAST_NOISE / sensor.white()) if exponent < 0 else factors
        return model.having({level.sensor: noisier(sensor, factors)})
    terms = list(sensor.correlated)
    sigma, tau = terms[level.term]
    if level.kind == "tau":
        # Faster than the samples it would be white, and slower than the data a constant.
        tau = float(np.clip(tau * factors[0], sample_period(sensor.t) / 2, np.ptp(sensor.t)))
    terms[level.term] = (sigma * factors if level.kind == "correlated" else sigma), tau
    return model.changed(level.sensor, correlated=terms)


def _with_terms(model: SensorModel, terms: dict[str, tuple[Floats, float]]) -> SensorModel:
    for name, term in terms.items():
        model = model.changed(name, correlated=[*model.aiding[name].correlated, term])
    return model


def _levels(name: str, sensor: Samples | Rates) -> list[Level]:
    if isinstance(sensor, Rates):
        return [Level(name, "arw"), Level(name, "rrw")]
    axes = range(3) if isinstance(sensor, Attitudes) else [None]
    levels = [Level(name, "white", axis) for axis in axes]
    for term in range(len(sensor.correlated)):
        levels += [Level(name, "correlated", axis, term) for axis in axes]
        levels.append(Level(name, "tau", None, term))
    return levels


class _Problem:
    def __init__(
        self, model: SensorModel, names: Collection[str], tick: Callable[[], None]
    ) -> None:
        self.model, self._names, self._tick = model, names, tick
        self.levels = [level for name in names for level in _levels(name, model.sensors[name])]
        self._own = self._likelihoods(model)
        self._scores = np.zeros((len(self._own), len(self.levels)))
        self.cov = np.eye(len(self.levels)) * _PRIOR**2

    @property
    def total(self) -> float:
        return float(self._own.sum())

    def maximise(self) -> None:
        moved = np.array([_from_prior(self.model, level) for level in self.levels])
        for _ in range(_MOST_STEPS):
            for k, level in enumerate(self.levels):
                self._scores[:, k] = self._change(scaled(self.model, level, _NUDGE)) / _NUDGE
            squares = self._scores.T @ self._scores
            # A forward difference is the slope half a nudge further on.
            gradient = self._scores.sum(axis=0) + np.diag(squares) * _NUDGE / 2 - moved / _PRIOR**2
            hessian = squares + np.eye(len(moved)) / _PRIOR**2
            self.cov = np.asarray(np.linalg.inv(hessian))
            step, damping = np.linalg.solve(hessian, gradient), 0.25
            if step @ gradient / 2 < _LEAST_GAIN:
                return
            while np.abs(step).max() > _LONGEST_STEP:
                step = np.linalg.solve(hessian + damping * np.eye(len(moved)), gradient)
                damping *= 2
            before = self.total
            moved += self._advance(step, moved)
            if self.total - before < _LEAST_GAIN * len(self.levels) / 4:
                return

    def promising_terms(self) -> dict[str, tuple[Floats, float]]:
        """For each sensor, the Gauss-Markov term that the score test asks for most clearly."""
        terms = {}
        for name, sensor in self.model.aiding.items():
            if name not in self._names or len(sensor.correlated) >= _MOST_TERMS:
                continue
            period, best = sample_period(sensor.t), _SCORE
            tau = 2 * period
            while tau < np.ptp(sensor.t) / 2:
                sigma = 0.3 * sensor.white() * (period / tau) ** 0.5
                change = self._change(_with_terms(self.model, {name: (sigma, tau)}))
                change -= self._scores @ np.linalg.lstsq(self._scores, change)[0]
                if (score := change.sum() / (np.linalg.norm(change) + 1e-12)) > best:
                    size = max(change.sum() / (change @ change), 1.0) ** 0.5
                    best, terms[name] = score, (sigma * size, tau)
                tau *= _TAU_RATIO
        return terms

    def pruned(self) -> SensorModel:
        """Without the terms that do little."""
        model, total = self.model, self.total
        for name in (name for name in model.aiding if name in self._names):
            for term in reversed(range(len(model.aiding[name].correlated))):
                terms = [one for k, one in enumerate(model.aiding[name].correlated) if k != term]
                leaner = model.changed(name, correlated=terms)
                if (own := self._likelihoods(leaner).sum()) > total - _WORTH / 2:
                    model, total = leaner, own
        return model

    def _advance(self, step: Floats, moved: Floats) -> Floats:
        """Along the step, as far as the likelihood rises. Returns the step that was taken."""
        start, taken = self.model, np.zeros_like(step)
        best = self.total - moved @ moved / 2 / _PRIOR**2
        for lengths in (1.0, 2.0, 4.0), (0.4, 0.1):
            for length in lengths:
                model, end = start, moved + length * step
                for level, exponent in zip(self.levels, length * step, strict=True):
                    model = scaled(model, level, exponent)
                own = self._likelihoods(model)
                better = (value := own.sum() - end @ end / 2 / _PRIOR**2) > best
                if better:
                    self.model, self._own, best, taken = model, own, value, length * step
                if better != (length >= 1) or 2 * np.abs(taken).max() > 2 * _LONGEST_STEP:
                    break
            if taken.any():
                break
        return taken

    def _change(self, model: SensorModel) -> Floats:
        """A sample that crosses the gate changes by far more than a nudge explains."""
        change = self._likelihoods(model) - self._own
        return np.where(np.abs(change) < 2, change, 0.0)

    def _likelihoods(self, model: SensorModel) -> Floats:
        self._tick()
        return np.concatenate(list(model.filtered(_GATE).log_likelihoods.values()))
