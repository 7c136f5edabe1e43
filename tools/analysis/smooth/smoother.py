"""The smoother on a flight."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Final

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import DEG, TIME_TOLERANCE_S
from starloop.tools.analysis.extract import filter_samples, options_of
from starloop.tools.analysis.flight import Flight
from starloop.tools.analysis.precision.taste import star_precision
from starloop.tools.analysis.smooth.passes import Smoothed, Smoother
from starloop.tools.ground.passes.backward import Done
from starloop.tools.ground.passes.filtering import States
from starloop.tools.ground.samples import Aiding, Attitudes

# There is no output where no sensor says anything for this long.
_LONGEST_SILENCE_S: Final = 3600.0


def smooth(flight: Flight) -> Batch:
    """The topic `smoothed`, a message for each tick of the estimator."""
    return Batch.join(list(smoothed_batches(smoother_of(flight))))


def smooth_flight(flight: Flight, states: States | None = None) -> Smoothed:
    """All of it at once. Raises InputError if the data gives no attitude."""
    result = (smoother := smoother_of(flight, states)).whole()
    check_attitude(smoother)
    return result


def smoothed_batches(smoother: Smoother, done: Done = lambda _: None) -> Iterator[Batch]:
    """In order of time. Raises InputError at the end, if the data gives no attitude."""
    yield from smoother.batches(done)
    check_attitude(smoother)


def smoother_of(flight: Flight, states: States | None = None) -> Smoother:
    """By default it estimates every error that has a sigma, whatever the flight estimator does."""
    scenario = flight.scenario
    sensors, gyros = filter_samples(flight)
    sensors = {name: _as_noisy_as_seen(flight, name, one) for name, one in sensors.items()}
    if not sensors:
        raise InputError(f"{', '.join(scenario.attitude_sensors)}: there are no valid samples")
    ticks = _ticks([one.t for one in (*gyros.values(), *sensors.values())], scenario)
    valid_sigma = scenario.estimator.valid_sigma_deg * DEG
    smoother = Smoother(sensors, gyros, ticks, options_of(scenario, states or 15), valid_sigma)
    silent = [f"{name} has no valid samples" for name in scenario.gyros if name not in gyros]
    smoother.warnings[:0] = [f"{text}, so the smoother does without it" for text in silent]
    for warning in smoother.warnings:
        log.warning(warning)
    return smoother


def check_attitude(smoother: Smoother) -> None:
    """After its last batch."""
    if not smoother.has_attitude:
        raise InputError(
            "the data never fixes all three axes: that takes a tracker, two directions that are "
            "not parallel, or one that moves"
        )


def _as_noisy_as_seen(flight: Flight, name: str, samples: Aiding) -> Aiding:
    """Widen a tracker's covariance where its TASTE shows that the vendor's σ is too small."""
    batch = flight.samples(name)
    if not isinstance(samples, Attitudes) or batch is None:
        return samples
    if not {"taste", "n_stars", "inv_cov"} <= batch.columns.keys():
        return samples
    gate = getattr(flight.scenario.sensors[name], "taste_false_alarm", 0.0)
    try:
        ratio, error, *_ = star_precision(batch["taste"], batch["n_stars"], 1.0, gate)
    except InputError:
        return samples  # the innovations still show a noise that TASTE cannot
    return replace(samples, cov=samples.cov * ratio**2) if ratio > 1 + 6 * error else samples


def _ticks(times: list[Floats], scenario: Scenario) -> Floats:
    seen, rate_hz = np.sort(np.concatenate(times), kind="stable"), scenario.estimator.rate_hz
    stretches = np.split(seen, np.flatnonzero(np.diff(seen) > _LONGEST_SILENCE_S) + 1)
    bounds = [(t[0] - TIME_TOLERANCE_S, t[-1] + TIME_TOLERANCE_S) for t in stretches]
    ticks = [np.arange(np.ceil(a * rate_hz), np.floor(b * rate_hz) + 1) for a, b in bounds]
    if not any(map(len, ticks)):
        raise InputError("the data ends before the estimator's first tick")
    return np.asarray(np.concatenate(ticks) / rate_hz + 0.0)
