"""`starloop diff`."""

import sys
from pathlib import Path

import click

from starloop.bus.recording import Recording
from starloop.tools.cli import options
from starloop.tools.files.recordings.diff import compare, describe, reproducible_topics
from starloop.tools.files.recordings.topics import choose_topics


@click.command()
@click.argument("first", metavar="LOG", type=options.FILE)
@click.argument("second", metavar="LOG", type=options.FILE)
@click.option(
    "--topic", "patterns", multiple=True, metavar="T", help="Compare only this topic or family."
)
@options.as_json
def command(first: Path, second: Path, patterns: tuple[str, ...], as_json: bool) -> None:
    """Compare two recordings byte for byte, but for topics that depend on the wall clock.

    Exits with 0 if they are identical. Otherwise says where they part and by how much, and
    exits with 1.
    """
    a, b = Recording(first), Recording(second)
    if patterns:
        topics = choose_topics(patterns, sorted({*a.topics, *b.topics}))
    else:
        topics = reproducible_topics(a, b)
    result = compare(a, b, topics)
    if as_json:
        options.print_json(result)
    else:
        click.echo(describe(result))
    sys.exit(0 if result["identical"] else 1)
