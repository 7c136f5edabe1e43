"""`starloop info`."""

from pathlib import Path

import click

from starloop.bus.recording import Recording
from starloop.tools.cli import options
from starloop.tools.files.recordings.info import describe, summarise


@click.command()
@options.recording
@options.as_json
def command(path: Path, as_json: bool) -> None:
    """Summarise a recording: its run, and each topic's count, rate, span and gaps.

    With --json the result includes the whole scenario.
    """
    summary = summarise(Recording(path))
    if as_json:
        options.print_json(summary)
    else:
        click.echo(describe(summary))
