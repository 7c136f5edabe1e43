"""`starloop simulate`."""

from pathlib import Path

import click

from starloop.bus.recording import recording_to
from starloop.fsw.scenario import load_scenario
from starloop.tools.cli import options
from starloop.tools.cli.thinning import choose_thinning, thinning_options
from starloop.tools.cli.verdict import check_setup, conclude, noting_breakdown
from starloop.tools.progress import progress


@click.command()
@options.scenario
@options.duration
@options.seed
@options.settings
@options.participants
@options.out("Record the run to this MCAP file.")
@thinning_options
@options.junit
@options.force
@options.as_json
def command(
    source: str,
    duration: float | None,
    seed: int | None,
    settings: tuple[str, ...],
    participants: tuple[str, ...],
    out: Path | None,
    omit: tuple[str, ...],
    thin: tuple[str, ...],
    junit: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    """Run a scenario in one process, with the same results as `run --speed max`.

    Exits with 1 if a check fails.
    """
    scenario = load_scenario(source, options.overrides(settings, duration, seed))
    check_setup(scenario, junit)
    thinning = choose_thinning(omit, thin, out, scenario)

    from starloop.fsw.runtime.inline import simulate
    from starloop.tools.analysis.scoring.scorer import Scorer

    blocks = simulate(scenario, participants=options.user_code(participants))
    scorer = Scorer(scenario)
    with (
        noting_breakdown(source, junit),
        recording_to(out, scenario.header(), thinning) as recorder,
        progress("simulating") as done,
    ):
        for batches in blocks:
            for batch in batches:
                scorer.push(batch)
            if recorder:
                recorder.write_batches(batches)
                recorder.flush()
            done(scorer.end_s / scenario.duration_s)
    conclude(scorer.result() | {"files": [out] if out else []}, source, junit, as_json)
