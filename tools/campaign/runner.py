"""Makes the runs that a campaign still lacks."""

from contextlib import closing

from starloop.bus.errors import RunError
from starloop.bus.log import log, remember
from starloop.tools.campaign.cluster import run_on_cluster
from starloop.tools.campaign.journal import Journal
from starloop.tools.campaign.plan import Plan
from starloop.tools.campaign.pool import run_locally, usable_cores
from starloop.tools.campaign.trial import Outcome
from starloop.tools.progress import progress


def run_campaign(
    plan: Plan,
    journal: Journal | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> list[Outcome]:
    """The outcome of every run, in no particular order."""
    earlier = journal.earlier if journal else {}
    outcomes = [earlier[key] for key in plan if key in earlier]
    if outcomes:
        log.info("resuming", finished=len(outcomes), runs=len(plan))
    if len(outcomes) == len(plan):
        return outcomes
    runs = (plan.run(*key) for key in plan if key not in earlier)
    if scheduler:
        arrivals = run_on_cluster(runs, scheduler)
    else:
        arrivals = run_locally(runs, workers or usable_cores())
    try:
        with closing(arrivals), progress(f"{len(plan)} runs") as done:
            for outcome in arrivals:
                if journal:
                    journal.add(outcome)
                if outcome.error is not None:
                    log.warning(outcome.error, case=outcome.case, seed=outcome.seed)
                for text in outcome.warnings:
                    remember(text)
                outcomes.append(outcome)
                done(len(outcomes) / len(plan))
    except (KeyboardInterrupt, RunError) as error:
        cause = error if isinstance(error, RunError) else "interrupted"
        advice = "the same command resumes" if journal else "with --out a campaign can resume"
        raise RunError(f"{cause}; {len(outcomes)} of {len(plan)} runs are done; {advice}") from None
    return outcomes
