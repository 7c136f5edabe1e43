"""Sedlak: the forward filter and the smoother on a simulation of EUVE."""

from typing import Final

import numpy as np
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Batch, Floats
from starloop.fsw.scenario import load_scenario
from starloop.fsw.units import ARCSEC
from starloop.tools.analysis.smooth.smoother import smooth
from starloop.tools.validation.papers.figures import SIGMAS, Figure, Progress, fly, reseeded

_RUNS: Final = 100
# The paper's figures depend on a star rate that it does not give.
_TOLERANCE: Final = 0.15


def reproduce(seed: int, share: float, done: Progress) -> list[Figure]:
    """The filter is judged over the second orbit, and the smoother over one in the middle."""
    scenario, runs = load_scenario("euve", [f"seed={seed}"]), round(_RUNS * share)
    orbit_s, rows = scenario.duration_s / 2, []
    for run in reseeded(scenario, runs, done):
        flight = fly(run, estimate=True)
        truth = flight.topics["truth"]
        forward = _judge(flight.topics["attitude"], truth, orbit_s, 2 * orbit_s)
        rows.append([forward, _judge(smooth(flight), truth, orbit_s / 2, 1.5 * orbit_s)])
    sigmas, errors, nees = np.mean(rows, axis=0).T
    margins = SIGMAS * np.std(rows, axis=0, ddof=1)[:, 2] / runs**0.5
    figures = []
    for k, (name, theirs, error) in enumerate(
        [("Filter", 3.8, "3″ to 4″"), ("Smoother", 2.4, "2.1″")]
    ):
        low, high = theirs * (1 - _TOLERANCE), theirs * (1 + _TOLERANCE)
        near = sigmas[k] * (1 - margins[k] / 6), sigmas[k] * (1 + margins[k] / 6)
        figures += [
            Figure(f"{name}: 1σ", f"{theirs}″", sigmas[k], low, high, "″", 2),
            Figure(f"{name}: RMS error, {runs} runs", error, errors[k] ** 0.5, *near, "″", 2),
            Figure(f"{name}: mean NEES", "-", nees[k], 3 - margins[k], 3 + margins[k], decimals=2),
        ]
    return [
        *figures,
        Figure("Smoother over filter", "0.63", sigmas[1] / sigmas[0], 0.6, 0.7, "", 2),
    ]


def _judge(estimate: Batch, truth: Batch, start_s: float, end_s: float) -> Floats:
    """The root mean variance per axis, the mean square error per axis, and the mean NEES."""
    estimate = estimate.take((estimate["t"] >= start_s) & (estimate["t"] <= end_s))
    true = Rotation.from_quat(truth["q"][np.searchsorted(truth["t"], estimate["t"] - 1e-6)])
    errors = (Rotation.from_quat(estimate["q"]).inv() * true).as_rotvec() / ARCSEC
    cov = estimate["cov"].reshape(-1, 3, 3) / ARCSEC**2
    nees = np.sum(errors * np.linalg.solve(cov, errors[:, :, None])[:, :, 0], axis=1)
    variance = np.mean(np.diagonal(cov, axis1=1, axis2=2))
    return np.array([variance**0.5, np.mean(errors**2), nees.mean()])
