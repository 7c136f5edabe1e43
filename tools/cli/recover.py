"""`starloop recover`."""

from pathlib import Path

import click

from starloop.bus.output import check_output
from starloop.tools.cli import options
from starloop.tools.files.recordings.recover import recover


@click.command()
@click.argument("path", metavar="LOG", type=options.PATH)  # it may be its own output
@options.out("Where to write it; with --force, LOG itself will do [NAME.recovered.mcap].")
@options.force
@options.as_json
def command(path: Path, out: Path | None, force: bool, as_json: bool) -> None:
    """Rewrite a recording that was cut short or damaged as valid, indexed MCAP."""
    if not out:
        check_output(out := path.with_name(f"{path.stem}.recovered.mcap"), force)
    result = recover(path, out)
    if as_json:
        options.print_json(result)
    else:
        end = "" if result["end_s"] is None else f", up to t = {result['end_s']:.3f} s"
        click.echo(f"{result['file']}: {result['messages']} messages{end}")
