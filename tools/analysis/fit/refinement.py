"""From the closed form to the most likely model: constants and noise levels in turn."""

from collections.abc import Callable
from dataclasses import replace
from typing import Final, NamedTuple

import numpy as np

from starloop.fsw.units import ARCSEC
from starloop.tools.analysis.fit.constants import Constants, Given, refine, widest
from starloop.tools.analysis.fit.model import SensorModel, noisier
from starloop.tools.analysis.fit.noise import Level, best_rrw, fit_noise, scaled
from starloop.tools.analysis.fit.telemetry import TRUTH
from starloop.tools.ground.passes.filtering import Filtered
from starloop.tools.ground.samples import Attitudes, Fields, sample_period

_MOST_FOR_NOISE: Final = 12_000
_BURSTS: Final = 40
_WIDE_GATE: Final = 1e-12
_ROUGH_NOISE: Final = 2 * ARCSEC
_SETTLED_GAIN: Final = 0.05


class Refined(NamedTuple):
    solution: Constants
    errors: dict[Level, float]
    """The 1σ of the logarithm of each noise level."""


def most_likely(
    model: SensorModel, given: Given, walk_error: float, tick: Callable[[], None]
) -> Refined:
    """`walk_error` is the 1σ of the logarithm of the gyro's angle random walk as it starts."""
    start = model
    solution = refine(_loosened(_approached(model, given)), given, 4, _WIDE_GATE)
    for turn in range(3):
        before = solution
        model, errors = _with_noise(solution, turn, start, walk_error, tick)
        solution = refine(replace(model, jerk=None), given, 4)
        # The outliers and the constants were found with the noise of before.
        if _gain(before.filtered, solution.filtered) < _SETTLED_GAIN:
            break
    return Refined(refine(solution.model, given, 8), errors)


def _approached(model: SensorModel, given: Given) -> SensorModel:
    """The first steps are not linear to within a fine sensor's noise, so they allow more."""
    factors = {n: np.maximum(_ROUGH_NOISE / s.white(), 1) for n, s in model.aiding.items()}
    rough = _with_widths(model.having({n: noisier(s, factors[n]) for n, s in model.aiding.items()}))
    if max(map(np.max, factors.values())) < 2:
        return replace(model, widths=rough.widths)
    near = refine(rough, given, 3, _WIDE_GATE).model
    return near.having({name: noisier(s, 1 / factors[name]) for name, s in near.aiding.items()})


def _with_widths(model: SensorModel) -> SensorModel:
    """With much room in the mounts, an outlier at the start can pass for a misalignment."""
    wide = widest(model)
    narrow = {
        k: v / 100 if k.kind == "mount" and k.sensor != model.gyro else v for k, v in wide.items()
    }
    models = [replace(model, widths=widths) for widths in (wide, narrow)]
    return max(models, key=lambda one: one.filtered(_WIDE_GATE).log_likelihood)


def _loosened(model: SensorModel) -> SensorModel:
    """With enough noise that the gate passes the good samples, whatever is yet to be found."""
    if gyro := model.gyro:
        model = scaled(model, Level(gyro, "rrw"), np.log(10))
    for _ in range(8):
        filtered = model.filtered(_WIDE_GATE)
        ratios = {name: filtered.excess(name, sensor.dof) for name, sensor in model.aiding.items()}
        lost = len(filtered.restarts) > 2 or min(f.mean() for f in filtered.fused.values()) < 0.8
        if max(ratios.values()) < 2 and not lost:
            break
        factors = {name: np.clip(ratio**0.5, 1, 3) for name, ratio in ratios.items()}
        looser = [
            model.having({n: noisier(s, factors[n] * (1 + lost)) for n, s in model.aiding.items()})
        ]
        if gyro:
            looser.append(scaled(model, Level(gyro, "arw"), np.log(4)))
            looser.append(scaled(model, Level(gyro, "rrw"), np.log(20)))
        gains = [one.filtered(_WIDE_GATE).log_likelihood for one in looser]
        if max(gains) < filtered.log_likelihood:
            break
        model = looser[int(np.argmax(gains))]
    return replace(model, jerk=filtered.jerk)


def _with_noise(
    solution: Constants, turn: int, first: SensorModel, walk_error: float, tick: Callable[[], None]
) -> tuple[SensorModel, dict[Level, float]]:
    """The model with new noise levels, from its samples less the outliers."""
    whole, fused = solution.model, solution.filtered.fused
    clean = whole.having(
        {n: s.take(fused[n]) for n, s in whole.aiding.items() if fused[n].sum() > 10}
    )
    model, errors = _in_bursts(clean, _MOST_FOR_NOISE), dict[Level, float]()
    # A truth that is itself an estimate shares the sensors' errors, and would hide them.
    apart = TRUTH in model.sensors and _stands_alone(model.without(TRUTH))
    before = model.without(TRUTH) if apart else model
    start = best_rrw(before, before.gyro, _WIDE_GATE) if not turn and before.gyro else before
    noise = fit_noise(start, before.sensors, turn < 2, tick)
    if first.gyro and first.rates and noise.model.rates:
        apart_by = np.log(np.mean(first.rates.arw) / np.mean(noise.model.rates.arw))
        noise = noise.given(Level(first.gyro, "arw"), float(apart_by), walk_error)
        noise = replace(noise, model=_allowing_for_jitter(noise.model))
    whole, errors = _with_levels(whole, before, noise.model), noise.errors
    if apart:
        before = model.having(noise.model.sensors)
        noise = fit_noise(before, [TRUTH], turn < 2, tick)
        whole = _with_levels(whole, before, noise.model)
    return whole, errors | noise.errors


def _allowing_for_jitter(model: SensorModel) -> SensorModel:
    """Motion between a slow gyro's samples passes for a brief correlated error of a lone tracker.

    The data cannot tell which it is, so the model keeps both. A random walk that is known at both
    ends of a period T deviates by √(T/6) times its density between them.
    """
    trackers = [sensor for sensor in model.aiding.values() if isinstance(sensor, Attitudes)]
    if not (model.gyro and model.rates and len(trackers) == 1):
        return model
    period = sample_period(model.rates.t)
    brief = [np.min(sigma) for sigma, tau in trackers[0].correlated if tau < period]
    walk = max(brief, default=0.0) / (period / 6) ** 0.5
    return model.changed(model.gyro, arw=np.maximum(model.rates.arw, walk))


def _stands_alone(model: SensorModel) -> bool:
    whole = any(isinstance(sensor, Attitudes | Fields) for sensor in model.sensors.values())
    return len(model.sensors) > 1 and (whole or len(model.aiding) > 1)


def _with_levels(model: SensorModel, before: SensorModel, after: SensorModel) -> SensorModel:
    """Change the noise as it has changed in another model, which has some of the samples."""
    for name, sensor in after.aiding.items():
        factors = sensor.white() / before.aiding[name].white()
        changed = noisier(model.aiding[name], factors)
        model = model.having({name: replace(changed, correlated=sensor.correlated)})
    if after.gyro and after.rates:
        model = model.changed(after.gyro, arw=after.rates.arw, rrw=after.rates.rrw)
    return model


def _gain(before: Filtered, after: Filtered) -> float:
    """In log-likelihood, for each sample."""
    return (after.log_likelihood - before.log_likelihood) / sum(map(len, after.fused.values()))


def _in_bursts(model: SensorModel, most: int) -> SensorModel:
    """About so many samples, in runs that are spread over all, to show fast and slow errors."""
    aiding = model.aiding
    if (total := sum(len(one.t) for one in aiding.values())) <= most:
        return model
    start, end = min(s.t[0] for s in aiding.values()), max(s.t[-1] for s in aiding.values())
    # Without a gyro each run starts with no knowledge of the motion, so they are few and long.
    cycle = (end - start) / (_BURSTS if model.gyro else 4)
    kept = {}
    for name, one in aiding.items():
        share = max(most / total, min(most / 4 / len(aiding) / len(one.t), 1))
        rows = (one.t - model.offsets[name] - start) / cycle % 1 < share
        kept[name] = one.take(rows) if rows.sum() > 10 else one
    return model.having(kept)
