"""`starloop align`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import click

from starloop.bus.errors import InputError
from starloop.bus.output import replacing
from starloop.fsw.units import ARCSEC
from starloop.tools.analysis.flight import load_flight, sensor_details
from starloop.tools.cli import options

if TYPE_CHECKING:
    from starloop.tools.analysis.align.fit import Method


@click.command()
@options.recording
@click.option(
    "--method",
    type=click.Choice(["batch", "filter", "two-stage", "friedland"]),
    default="batch",
    show_default=True,
    help="batch needs no attitude; the others follow it with the gyro. two-stage is Gupta and "
    "Mehra's batch on the innovations, and friedland its sequential form.",
)
@click.option(
    "--prelaunch-sigma",
    type=click.FloatRange(0, 36_000),
    default=0.0,
    metavar="ARCSEC",
    help="The error of the alignment survey before launch.",
)
@options.duration
@options.other_scenario
@options.settings
@options.out("Write the corrected scenario to this TOML file.")
@options.force
@options.as_json
def command(
    path: Path,
    method: "Method",
    prelaunch_sigma: float,
    duration: float | None,
    source: str | None,
    settings: tuple[str, ...],
    out: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    """Estimate the sensors' misalignments from a recording.

    Relative misalignments are against the scenario's first attitude sensor, and use no prior.
    """
    if math.isnan(prelaunch_sigma):
        raise InputError("--prelaunch-sigma: is not a number")
    flight = load_flight(path, settings, duration, (), source, without=sensor_details())

    from starloop.tools.analysis.align.corrected import corrected_scenario, to_toml
    from starloop.tools.analysis.align.summary import align_flight, describe, summarise

    try:
        alignment = align_flight(flight, method, prelaunch_sigma * ARCSEC)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if out:
        with replacing(out) as draft:
            draft.write_text(to_toml(corrected_scenario(flight.scenario, alignment)), "utf-8")
    result = {"method": method, **summarise(alignment)}
    if as_json:
        options.print_json(result)
    else:
        click.echo(describe(result))
