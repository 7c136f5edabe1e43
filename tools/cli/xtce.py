"""`starloop xtce`."""

from pathlib import Path

import click

from starloop.bus.output import Drafts, check_output
from starloop.fsw.scenario import load_scenario
from starloop.tools.cli import options
from starloop.tools.links import xtce, yamcs
from starloop.tools.links.layout import assign_apids


@click.command()
@options.scenario
@options.settings
@options.out("Write the dictionary here, not to standard output.")
@click.option(
    "--yamcs",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    help="Write the dictionary and a Yamcs configuration into this folder.",
)
@options.force
@options.as_json
def command(
    source: str,
    settings: tuple[str, ...],
    out: Path | None,
    folder: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    """Write the XTCE dictionary of the packets that `starloop bridge` carries."""
    apids = assign_apids(load_scenario(source, settings))
    dictionary = xtce.dictionary(apids)
    files = {out: dictionary} if out else {}
    if folder:
        for name, text in yamcs.configuration(dictionary).items():
            check_output(folder / name, force, new_folders=True)
            files[folder / name] = text
    with Drafts() as drafts:
        for path, text in files.items():
            drafts.of(path).write_text(text, encoding="utf-8")
    if as_json:
        options.print_json({"files": list(files), "apids": apids})
    elif files:
        click.echo("\n".join(map(str, files)))
    else:
        click.echo(dictionary.encode(), nl=False)
