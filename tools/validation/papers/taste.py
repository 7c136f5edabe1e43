"""Shuster and Freesland 2005: the statistics of TASTE, and the precision of sensors."""

from typing import Final

import numpy as np

from starloop.fsw.devices.kinds import DirectionSensor
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.scenario import load_scenario
from starloop.fsw.units import ARCSEC
from starloop.tools.analysis.precision.summary import flight_precision
from starloop.tools.analysis.precision.taste import pooled_sigma
from starloop.tools.validation.papers.figures import SIGMAS, Figure, Progress, fly

_TRIALS: Final = 160_000
_FRAMES: Final = 100
_TRIALS_A_BLOCK: Final = 40


def reproduce(seed: int, share: float, done: Progress) -> list[Figure]:
    return [*_star_tracker(seed, round(_TRIALS * share), done), *_three_sensors(seed)]


def _star_tracker(seed: int, trials: int, done: Progress) -> list[Figure]:
    """Eqs. 56 to 58. The trials are consecutive stretches of one long run."""
    scenario = load_scenario("taste", [f"seed={seed}"])
    trial_s, tracker = scenario.duration_s, scenario.sensors["st1"]
    changes = {"duration_s": trial_s * trials, "sensors": {"st1": tracker}}
    sigmas = []
    for block in simulate(scenario.model_copy(update=changes), False, _TRIALS_A_BLOCK * trial_s):
        frames = next(batch for batch in block if batch.topic == "tracker/st1")
        frames = frames.take(slice(len(frames) % _FRAMES, None))  # without the one at t = 0
        losses, dof = frames["taste"] * frames["sigma"] ** 2, 2 * frames["n_stars"] - 3
        sigmas.append(pooled_sigma(losses.reshape(-1, _FRAMES), dof.reshape(-1, _FRAMES)) / ARCSEC)
        done(len(sigmas) * _TRIALS_A_BLOCK / trials)
    found = np.concatenate(sigmas)
    # The root of χ² with 900 degrees of freedom.
    mean, spread = 3 * (1 - 1 / 3600), 3 / 1800**0.5
    margin = SIGMAS * spread / trials**0.5
    return [
        Figure(f"Mean σ of {len(found):,} trials", "2.9920″", found.mean(),
               mean - margin, mean + margin, "″", 4),
        Figure("Their spread", "0.0709″", found.std(ddof=1),
               spread - margin / 2**0.5, spread + margin / 2**0.5, "″", 4),
    ]  # fmt: skip


def _three_sensors(seed: int) -> list[Figure]:
    scenario = load_scenario("directions", [f"seed={seed}"])
    result, figures = flight_precision(fly(scenario)), []
    for name, sensor in scenario.sensors.items():
        if isinstance(sensor, DirectionSensor):
            true, found = sensor.sigma_arcsec, result["sigma_arcsec"].get(name, np.nan)
            # The errors are normal in the variance.
            margin = SIGMAS * 2 * found * result["sigma_error_arcsec"].get(name, np.nan)
            low, high = np.sqrt(np.clip([true**2 - margin, true**2 + margin], 0, None))
            figures.append(
                Figure(f"Three sensors: that of {true:g}″", "-", found, low, high, "″", 2)
            )
    return figures
