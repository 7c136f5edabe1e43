"""One run of a campaign, as a worker makes it."""

from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Final, TypedDict

import numpy as np

from starloop.bus.errors import InputError, RunError
from starloop.bus.log import forget_warnings, warnings
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.units import ARCSEC
from starloop.tools.analysis.scoring.scorer import Scorer
from starloop.tools.analysis.scoring.subjects import topic_of
from starloop.tools.analysis.scoring.verdicts import Verdict, all_clear
from starloop.tools.campaign.plan import Run

METRICS: Final = (
    "attitude_error_rms_arcsec", "attitude_error_max_arcsec", "nees_mean", "within_3_sigma",
    "valid_fraction", "convergence_time_s", "longest_outage_s",
)  # fmt: skip
OURS: Final = "attitude"


class Figures(TypedDict):
    """Of one estimate in one run."""

    metrics: dict[str, float | None]
    at_marks: list[list[float]]
    """At each mark: the error angle, its predicted RMS, the NEES, and the largest error angle
    since the mark before. Angles are in arcseconds."""


@dataclass(frozen=True)
class Outcome:
    """What is kept of a run. With an `error` it has nothing else."""

    case: int
    seed: int
    error: str | None = None
    estimates: dict[str, Figures] = field(default_factory=dict)
    """By topic."""
    checks: list[Verdict] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        return self.error is None and all_clear([check["status"] for check in self.checks])

    def metric(self, topic: str, name: str) -> float | None:
        return self.estimates[topic]["metrics"][name] if topic in self.estimates else None


def attempt(run: Run) -> Outcome:
    """Never raises: one run's failure must not end the others."""
    try:
        return _score(run)
    except (InputError, RunError) as error:
        return Outcome(run.case, run.seed, str(error))
    except Exception as error:
        return Outcome(run.case, run.seed, f"{type(error).__name__}: {error}")


def _score(run: Run) -> Outcome:
    if (here := version("starloop")) != run.version:
        raise RunError(f"the worker has starloop {here}, and the campaign {run.version}")
    forget_warnings()
    scenario = run.scenario()
    scorer = Scorer(scenario, run.marks)
    for batches in simulate(scenario, participants=run.participants):
        for batch in batches:
            scorer.push(batch)
    result, estimates = scorer.result(), dict[str, Figures]()
    for name, tally in scorer.estimates.items():
        summary = result if name is None else result["estimates"][name]
        angles = np.linalg.norm(tally.at_marks[:, :6].reshape(-1, 2, 3), axis=2) / ARCSEC
        marked = np.column_stack([angles, tally.at_marks[:, 6], tally.peaks_to_marks / ARCSEC])
        metrics = {metric: summary[metric] for metric in METRICS}
        estimates[topic_of(name)] = Figures(metrics=metrics, at_marks=marked.tolist())
    return Outcome(run.case, run.seed, None, estimates, result["checks"], warnings())
