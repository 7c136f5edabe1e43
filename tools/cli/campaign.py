"""`starloop campaign`."""

import contextlib
import sys
from pathlib import Path

import click

from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.tools.cli import options


@click.command()
@options.scenario
@click.option(
    "--runs", type=click.IntRange(1), default=100, metavar="N", help="Seeds for each case [100]."
)
@click.option("--seed", type=click.IntRange(0), metavar="N", help="The first seed.")
@options.duration
@options.settings
@options.participants
@click.option(
    "--sweep",
    "sweeps",
    multiple=True,
    metavar="KEY=A,B,...",
    help="A case for each value; several sweeps give every combination.",
)
@click.option(
    "--disperse",
    "dispersions",
    multiple=True,
    metavar="KEY=DRAW",
    help="Draw a key for each seed: normal(mean,sigma), uniform(low,high), "
    "loguniform(low,high) or choice(A,B,...).",
)
@click.option("--workers", type=click.IntRange(1), metavar="N", help="Processes [one a core].")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this dask.distributed cluster.")
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="FOLDER",
    help="Keep the table and the report here. The same command then resumes.",
)
@click.option("--force", is_flag=True, help="Start afresh, over the campaign in --out.")
@options.as_json
def command(
    source: str,
    runs: int,
    seed: int | None,
    duration: float | None,
    settings: tuple[str, ...],
    participants: tuple[str, ...],
    sweeps: tuple[str, ...],
    dispersions: tuple[str, ...],
    workers: int | None,
    scheduler: str | None,
    out: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    """Simulate a scenario over many seeds and settings.

    Exits with 1 if any run fails a check or cannot finish.
    """
    if workers and scheduler:
        raise InputError("--workers is for local runs; a --scheduler has its own workers")

    from starloop.tools.campaign import journal, tables
    from starloop.tools.campaign.ensemble import summarise
    from starloop.tools.campaign.plan import Plan
    from starloop.tools.campaign.report import write_report
    from starloop.tools.campaign.runner import run_campaign

    overrides, codes = options.overrides(settings, duration, seed), options.user_code(participants)
    plan = Plan(source, runs, overrides, sweeps, dispersions, codes)
    with journal.Journal(out, plan, force) if out else contextlib.nullcontext() as kept:
        summary = summarise(plan, run_campaign(plan, kept, workers, scheduler))
        if kept:
            with kept.results() as draft_of:
                tables.write_runs(summary, draft_of(journal.TABLE))
                draft_of(journal.SUMMARY).write_text(options.json_text(summary) + "\n", "utf-8")
                write_report(summary, draft_of(journal.REPORT))
    if out:
        log.info("written", report=str(out / journal.REPORT), table=str(out / journal.TABLE))
    if as_json:
        options.print_json(summary)
    else:
        click.echo(tables.describe(summary))
    sys.exit(0 if summary["passed"] else 1)
