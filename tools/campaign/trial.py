"""One run of a campaign, as a worker makes it."""

from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any, Final

import numpy as np

from starloop.bus.errors import InputError, RunError
from starloop.bus.log import forget_warnings, warnings
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.units import ARCSEC
from starloop.tools.analysis.scoring.scorer import Scorer
from starloop.tools.campaign.plan import Run

METRICS: Final = (
    "attitude_error_rms_arcsec", "attitude_error_max_arcsec", "nees_mean", "within_3_sigma",
    "valid_fraction", "convergence_time_s",
)  # fmt: skip


@dataclass(frozen=True)
class Outcome:
    """What is kept of a run. With an `error` it has nothing else."""

    case: int
    seed: int
    error: str | None = None
    metrics: dict[str, float | None] = field(default_factory=dict)
    checks: list[dict[str, Any]] = field(default_factory=list)
    at_marks: list[list[float]] = field(default_factory=list)
    """The error angle and its predicted RMS in arcseconds, and the NEES, at each mark."""
    warnings: list[str] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        return self.error is None and all(check["passed"] for check in self.checks)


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
    result, marked = scorer.result(), scorer.tally().at_marks
    angles = np.linalg.norm(marked[:, :6].reshape(-1, 2, 3), axis=2) / ARCSEC
    return Outcome(
        run.case,
        run.seed,
        metrics={name: result[name] for name in METRICS},
        checks=[{key: c[key] for key in ("name", "value", "passed")} for c in result["checks"]],
        at_marks=np.column_stack([angles, marked[:, 6]]).tolist(),
        warnings=warnings(),
    )
