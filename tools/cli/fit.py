"""`starloop fit`."""

from pathlib import Path

import click

from starloop.tools.cli import options


@click.command()
@click.argument(
    "source", metavar="[SCENARIO]", required=False, shell_complete=options.complete_scenario
)
@options.data_files
@options.out("The scenario to write.", required=True)
@click.option(
    "--refit",
    multiple=True,
    metavar="WHAT",
    help="Fit this although SCENARIO states it: all, a sensor, one of mount, clock, bias, scale, "
    "noise and rate, or both as in st2.mount.",
)
@click.option("--report", type=options.OUTPUT, help="Write an HTML page of the residuals.")
@options.time_scale
@options.duration
@options.settings
@options.force
@options.as_json
def command(
    source: str | None,
    data: tuple[str, ...],
    out: Path,
    refit: tuple[str, ...],
    report: Path | None,
    time_scale: str | None,
    duration: float | None,
    settings: tuple[str, ...],
    force: bool,
    as_json: bool,
) -> None:
    """Find the mounts, clock offsets, calibrations and noise of sensors from their telemetry.

    The result is a scenario for `starloop import` of the same files. Without SCENARIO each sensor's
    type is told by its file. What SCENARIO or --set states is kept.
    """
    from starloop.bus.log import log
    from starloop.bus.output import Drafts
    from starloop.tools.progress import progress

    files = options.files_by_name(data)

    from starloop.tools.analysis.fit.fitting import fit_telemetry
    from starloop.tools.analysis.fit.page import write_residuals
    from starloop.tools.analysis.fit.summary import describe, summarise

    fitted = fit_telemetry(files, source, settings, refit, time_scale, duration, progress)
    with Drafts() as drafts:
        drafts.of(out).write_text(fitted.toml, "utf-8")
        if report:
            write_residuals(fitted, drafts.of(report), out.name)
    if as_json:
        options.print_json({"out": out, **summarise(fitted)})
    else:
        click.echo(f"{describe(fitted)}\n\n{out}: written")
    for warning in fitted.warnings:
        log.warning(warning)
