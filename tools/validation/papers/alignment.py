"""Shuster 1990, and Shuster and Pitone 1991: relative and absolute alignment."""

from typing import Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.emulators import emulator_of
from starloop.fsw.scenario import Scenario, load_scenario
from starloop.fsw.units import ARCSEC
from starloop.tools.analysis.align.absolute import launch_shock, pseudo_inverse
from starloop.tools.analysis.align.estimate import Alignment
from starloop.tools.analysis.align.summary import align_flight
from starloop.tools.validation.papers.figures import (
    SIGMAS,
    Figure,
    Progress,
    fly,
    mean_chi2_limits,
    reseeded,
)

_TRIALS: Final = 400
# Table 3 of Shuster and Pitone, in whole arcseconds.
_RELATIVE: Final = np.array([[-73.0, -50, 78], [-7, -45, 146]])
_PSEUDO_INVERSE: Final = np.array([[27.0, 32, -75], [-46, -18, 3], [19, -13, 71]])


def reproduce(seed: int, share: float, done: Progress) -> list[Figure]:
    scenario = load_scenario("alignment", [f"seed={seed}"])
    return [*_table_3(), *_trials(scenario, round(_TRIALS * share), done), *_methods(scenario)]


def _table_3() -> list[Figure]:
    shock = launch_shock(_RELATIVE, 1e-6 * np.eye(_RELATIVE.size))
    columns = zip(_PSEUDO_INVERSE, pseudo_inverse(_RELATIVE), strict=True)
    return [
        Figure("Table 3: √q in closed form", "50″", shock.closed_form, 49, 51, "″"),
        Figure("Table 3: √q by the likelihood", "-", shock.likelihood, 49, 51, "″"),
        Figure("Table 3: the 1σ of √q", "28″", shock.closed_form_sigma, 14, 15, "″"),
        *(
            Figure(
                f"Table 3: pseudo-inverse, sensor {number}",
                ", ".join(f"{value:.0f}″" for value in theirs), ours, theirs - 1, theirs + 1, "″",
            )
            for number, (theirs, ours) in enumerate(columns, 1)
        ),
    ]  # fmt: skip


def _trials(scenario: Scenario, trials: int, done: Progress) -> list[Figure]:
    rows = []
    for trial in reseeded(scenario, trials, done):
        found = align_flight(fly(trial))
        true = _true_misalignments(trial, found)
        absolute, relative = found.absolute - true, found.relative - (true - true[0])
        rows.append([
            *found.eigenmisalignments.sigmas / ARCSEC,
            _chi2(relative[1:], found.relative_cov[3:, 3:]),
            _chi2(absolute, found.absolute_cov),
            np.mean((found.relative - true) ** 2) / ARCSEC**2,
            np.mean(absolute**2) / ARCSEC**2,
            found.attitude_error[1].mean() / ARCSEC if found.attitude_error is not None else np.nan,
        ])  # fmt: skip
    means = np.mean(rows, axis=0)
    sigmas, (relative_chi2, absolute_chi2, naive, best, attitude) = means[:9], means[9:]
    # Each mean square rests on three numbers a trial, and the two share a third of their variance.
    spread = np.exp(SIGMAS * (2 / 9 / trials) ** 0.5)
    return [
        Figure("Eigenmisalignments' 1σ: unobservable", "the prior", sigmas[:3], 59.9, 60.1, "″"),
        Figure("Eigenmisalignments' 1σ: weak", "10″, 9″, 5″", sigmas[3:6], 4.5, 10.5, "″"),
        Figure("Eigenmisalignments' 1σ: strong", "1″, 1″, 1″", sigmas[6:], 0.5, 1.5, "″"),
        Figure("Attitude error left by alignment", "34″", attitude, 34, 36, "″"),
        Figure(f"Relative errors' mean χ², {trials} trials", "-", relative_chi2,
               *mean_chi2_limits(6, trials), decimals=2),
        Figure("Absolute errors' mean χ²", "-", absolute_chi2,
               *mean_chi2_limits(9, trials), decimals=2),
        Figure("Naive error over the best", "√3", (naive / best) ** 0.5,
               3**0.5 / spread, 3**0.5 * spread, decimals=2),
    ]  # fmt: skip


def _methods(scenario: Scenario) -> list[Figure]:
    flight = fly(scenario)
    batch, augmented = align_flight(flight, "batch"), align_flight(flight, "filter")
    two_stage, friedland = align_flight(flight, "two-stage"), align_flight(flight, "friedland")
    apart = [
        np.abs(one.absolute - two_stage.absolute).max() / ARCSEC for one in (augmented, friedland)
    ]
    sigmas = np.sqrt(np.diag(batch.relative_cov)[3:])
    in_sigmas = np.abs(batch.relative - augmented.relative)[1:].ravel() / sigmas
    return [
        # The flight filter linearises about its own estimates, which tells in the second order.
        Figure("filter less two-stage", "0", apart[0], 0, 0.01, "″", 4),
        Figure("friedland less two-stage", "0", apart[1] * 1e6, 0, 1, " µas", 3),
        Figure("filter less batch, at most", "-", in_sigmas.max(), 0, SIGMAS, "σ"),
    ]


def _true_misalignments(scenario: Scenario, found: Alignment) -> Floats:
    return np.array([emulator_of(scenario, name).true_errors["theta"] for name in found.names])


def _chi2(errors: Floats, cov: Floats) -> float:
    return float(errors.ravel() @ np.linalg.solve(cov, errors.ravel()))
