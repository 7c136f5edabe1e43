"""`starloop diff`."""

import sys
from pathlib import Path

import click

from starloop.bus.errors import InputError
from starloop.bus.recording import Recording
from starloop.tools.cli import options
from starloop.tools.files.recordings.diff import Tolerance, compare, describe, reproducible_topics
from starloop.tools.files.recordings.topics import choose_topics


def _not_negative(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
    if value is not None and not value >= 0:
        raise click.BadParameter("must be a number of 0 or more")
    return value


@click.command()
@click.argument("first", metavar="LOG", type=options.FILE)
@click.argument("second", metavar="LOG", type=options.FILE)
@click.option(
    "--topic", "patterns", multiple=True, metavar="T", help="Compare only this topic or family."
)
@click.option(
    "--tolerance",
    "relative",
    type=float,
    callback=_not_negative,
    metavar="X",
    help="Let each field differ by this share of its size, and attitudes by X radians.",
)
@click.option(
    "--tolerance-arcsec",
    "arcsec",
    type=float,
    callback=_not_negative,
    metavar="A",
    help="Let attitudes differ by this angle instead.",
)
@options.as_json
def command(
    first: Path,
    second: Path,
    patterns: tuple[str, ...],
    relative: float | None,
    arcsec: float | None,
    as_json: bool,
) -> None:
    """Compare two recordings byte for byte, but for topics that depend on the wall clock.

    Says where they part and by how much, and whether other library versions or another CPU made
    them. Exits with 0 if they are identical or within the tolerance, and otherwise with 1.
    """
    a, b = Recording(first), Recording(second)
    if patterns:
        topics = choose_topics(patterns, sorted({*a.topics, *b.topics}))
    else:
        topics = reproducible_topics(a, b)
    if not topics:
        raise InputError(f"{first} and {second}: neither has a message to compare")
    exact = relative is None and arcsec is None
    result = compare(a, b, topics, None if exact else Tolerance(relative or 0.0, arcsec))
    if as_json:
        options.print_json(result)
    else:
        click.echo(describe(result))
    sys.exit(0 if result["within_tolerance"] else 1)
