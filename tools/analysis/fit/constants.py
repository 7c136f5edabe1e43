"""Mounts, clock offsets, biases and scale factors, by iterating the filter on them as states."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from starloop.bus.batch import Floats
from starloop.fsw.units import DEG
from starloop.tools.analysis.fit.equations import Places, normal_equations
from starloop.tools.analysis.fit.model import Key, Kind, SensorModel
from starloop.tools.ground.coarse.links import VECTOR_BIAS_SHARE
from starloop.tools.ground.passes.filtering import Filtered
from starloop.tools.ground.robust import FALSE_ALARM
from starloop.tools.ground.samples import Rates

# The priors (1σ). A mount may be anything.
_PRIORS: Final[dict[Kind, float]] = {"mount": 1.0, "offset": 0.03, "scale": 0.01, "skew": 0.005}
_VECTOR_SCALE_PRIOR: Final = 0.05
# A value that is known worse than this, and that does not clearly differ, stays at its prior.
_UNOBSERVABLE_MOUNT: Final = 3 * DEG
_UNOBSERVABLE_SHARE: Final = {"offset": 0.2, "scale": 0.3, "skew": 0.3, "bias": 0.7}
_CLEARLY: Final = 3.0
_CONTRADICTION: Final = 1e-6
# The filter is linear only for errors up to about these.
_WIDEST: Final[dict[Kind, float]] = {"mount": 0.02, "offset": 0.05, "scale": 0.02}
# An offset that the filter tries out multiplies the gyro's noise, so it gets little room.
_OFFSET_WIDTH_S: Final = 0.003
_WALKS: Final = 10.0
_SETTLED: Final = 0.2


class StatedValue(NamedTuple):
    value: Floats
    sigma: Floats


@dataclass(frozen=True)
class Given:
    """What is known beside the data."""

    clock: str
    """The sensor that has the right time."""
    nominal: Mapping[Key, Floats]
    kept: Mapping[Key, StatedValue]
    """What the scenario states. It holds unless the data contradicts it."""


@dataclass(frozen=True)
class Constants:
    """`cov` is that of the errors of the constants in `model`."""

    model: SensorModel
    filtered: Filtered
    places: Places
    cov: Floats
    prior_sigma: Floats
    unobservable: dict[Key, Floats]
    """The directions, as rows, along which a constant keeps its prior."""
    contradicted: list[Key]
    settled: bool

    def sigma(self, key: Key) -> Floats:
        return self.spread(self.places.select(key))

    def spread(self, rows: Floats) -> Floats:
        """The 1σ of some linear functions of the constants."""
        return np.asarray(np.sqrt(np.einsum("...i,ij,...j", rows, self.cov, rows).clip(0)))

    def unobserved(self, key: Key) -> NDArray[np.bool_]:
        """Where the data has not halved the variance."""
        return self.sigma(key) ** 2 > self.prior_sigma[self.places[key]] ** 2 / 2


def widest(model: SensorModel) -> dict[Key, float]:
    """The widths to start with."""
    widths = {}
    for key in model.constants(model.reference_clock):
        sensor = model.sensors[key.sensor]
        if key.kind == "bias" and isinstance(sensor, Rates):
            usual = np.linalg.norm(np.median(sensor.rate, axis=0))
            widths[key] = float(np.max(sensor.bias_sigma) / 3 + _WIDEST["scale"] * usual)
        elif key.kind == "bias":
            widths[key] = _WIDEST["scale"] * model.aiding[key.sensor].length()
        elif key.kind != "skew":
            widths[key] = _WIDEST[key.kind]
    return widths


def refine(model: SensorModel, given: Given, most: int, gate: float = FALSE_ALARM) -> Constants:
    """Gauss-Newton steps, until one is well within the error bars."""
    places = Places(model.constants(given.clock))
    for _ in range(most):
        filtered = model.filtered(gate)
        solution = _step(replace(model, jerk=filtered.jerk), filtered, places, given)
        model = solution.model
        if solution.settled:
            break
    return solution


def _step(model: SensorModel, filtered: Filtered, places: Places, given: Given) -> Constants:
    information, gradient = normal_equations(model, filtered, places)
    means = np.concatenate([model.step_to(key, given.nominal[key]) for key in places.keys])
    sigmas = np.concatenate([np.full(key.size, _prior(model, key)) for key in places.keys])
    # A value that has clearly left its prior is not pulled back.
    sigmas = np.maximum(sigmas, np.abs(means))
    cov = _inverse(information + np.diag(sigmas**-2))
    step = cov @ (gradient + means / sigmas**2)

    contradicted, rows, values, noises = [], [np.zeros((0, places.size))], [], []
    for key, kept in given.kept.items():
        at, stated = places[key], model.step_to(key, kept.value)
        apart = stated - step[at]
        chance = apart @ np.linalg.solve(cov[at, at] + np.diag(kept.sigma**2), apart)
        if chance > chdtri(key.size, _CONTRADICTION):
            contradicted.append(key)
        else:
            rows.append(places.select(key))
            values += list(stated)
            noises += list(kept.sigma)
    step, cov = _conditioned(step, cov, np.vstack(rows), np.array(values), np.array(noises))

    free = [key for key in places.keys if key not in given.kept or key in contradicted]
    unobservable = {key: _unobservable(key, places[key], step - means, cov, sigmas) for key in free}
    pins = np.vstack([rows[0], *(axes @ places.select(key) for key, axes in unobservable.items())])
    taken = _conditioned(step, cov, pins, pins @ means, np.zeros(len(pins)))[0]
    spread = np.sqrt(np.diag(cov).clip(0))
    settled = bool(np.all(np.abs(taken) <= _SETTLED * spread + 1e-9 * sigmas))
    cov = cov + np.outer(taken - step, taken - step)
    for key in places.keys:
        model = model.moved(key, taken[places[key]])
    model = replace(model, widths=_narrowed(model, places, 3 * spread, 3 * np.abs(taken)))
    return Constants(model, filtered, places, cov, sigmas, unobservable, contradicted, settled)


def _prior(model: SensorModel, key: Key) -> float:
    sensor = model.sensors[key.sensor]
    if isinstance(sensor, Rates):
        return float(np.max(sensor.bias_sigma)) if key.kind == "bias" else _PRIORS[key.kind]
    own = {"bias": VECTOR_BIAS_SHARE * sensor.length(), "scale": _VECTOR_SCALE_PRIOR}
    return own.get(key.kind) or _PRIORS[key.kind]


def _unobservable(key: Key, at: slice, change: Floats, cov: Floats, priors: Floats) -> Floats:
    if key.kind == "mount":
        variances, axes = np.linalg.eigh(cov[at, at])
        return np.asarray(axes.T[variances > _UNOBSERVABLE_MOUNT**2])
    sigma = np.sqrt(np.diag(cov)[at].clip(0))
    unobservable = (sigma > _UNOBSERVABLE_SHARE[key.kind] * priors[at]) & (
        abs(change[at]) < _CLEARLY * sigma
    )
    return np.asarray(np.eye(key.size)[unobservable])


def _conditioned(
    mean: Floats, cov: Floats, rows: Floats, values: Floats, sigmas: Floats
) -> tuple[Floats, Floats]:
    """Given that `rows @ x` is `values`, to within `sigmas`."""
    if not len(rows):
        return mean, cov
    gain = cov @ rows.T @ _inverse(rows @ cov @ rows.T + np.diag(sigmas**2))
    keep = np.eye(len(mean)) - gain @ rows
    return mean + gain @ (values - rows @ mean), keep @ cov @ keep.T + (gain * sigmas**2) @ gain.T


def _inverse(definite: Floats) -> Floats:
    """Of a matrix whose rows are in very different units."""
    scale = np.outer(*[np.diag(definite).clip(1e-300) ** -0.5] * 2)
    strengths, axes = np.linalg.eigh(definite * scale)
    return np.asarray((axes / strengths.clip(1e-15)) @ axes.T * scale)


def _narrowed(
    model: SensorModel, places: Places, spread: Floats, steps: Floats
) -> dict[Key, float]:
    """Wide enough that the data decides, and no wider, to keep the filter linear."""
    widths = {}
    for key, most in widest(model).items():
        related = [key, Key(key.sensor, "skew")] if key.kind == "mount" else [key]
        if key.kind == "offset":
            related.append(Key(model.reference_clock, "offset"))
        own, step = (
            max(v[places[k]].max() for k in related if k in places) for v in (spread, steps)
        )
        own = min(own, _OFFSET_WIDTH_S if key.kind == "offset" else most) + step
        if key == (model.gyro, "bias") and (gyro := model.rates):
            # The filter starts from the bias's last value, and its width must dwarf the walk.
            own += _WALKS * float(np.max(gyro.rrw) * np.ptp(gyro.t) ** 0.5)
        widths[key] = float(np.clip(own, 1e-3 * most, most))
    return widths
