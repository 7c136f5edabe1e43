"""`starloop precision`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from starloop.bus.errors import InputError
from starloop.tools.analysis.flight import load_flight
from starloop.tools.cli import options

if TYPE_CHECKING:
    from starloop.tools.analysis.precision.summary import Source


@click.command()
@options.recording
@click.option(
    "--from",
    "basis",
    type=click.Choice(["stars", "taste", "inv_cov", "quaternions"]),
    help="What to judge the trackers by [the first of these that they give].",
)
@options.duration
@options.other_scenario
@options.settings
@options.as_json
def command(
    path: Path,
    basis: "Source | None",
    duration: float | None,
    source: str | None,
    settings: tuple[str, ...],
    as_json: bool,
) -> None:
    """Estimate each attitude sensor's noise from a recording.

    A tracker's σ is per star and axis; from quaternions alone, it is about each of its axes.
    """
    from starloop.tools.analysis.precision.summary import (
        describe,
        flight_precision,
        with_star_losses,
    )

    flight = load_flight(path, settings, duration, (), source, condense=with_star_losses)
    result = flight_precision(flight, basis)
    if not result["sensors"]:
        raise InputError("\n".join(f"{path}: {n}: {why}" for n, why in result["missing"].items()))
    if as_json:
        options.print_json(result)
    else:
        click.echo(describe(result))
