"""`starloop firmware`."""

from pathlib import Path
from typing import Final

import click

from starloop.bus.output import Drafts, check_output
from starloop.fsw.scenario import load_scenario
from starloop.tools.cli import options
from starloop.tools.firmware.targets import TARGETS

_TEST_S: Final = 10.0


@click.command()
@options.scenario
@click.option(
    "--target", default="host", metavar="T", help=f"One of {', '.join(TARGETS)}; by default host."
)
@click.option(
    "--out",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for the library, its header, its manifest and its test.",
)
@click.option(
    "--duration", type=float, metavar="S", help=f"Of the test vectors; by default {_TEST_S:g} s."
)
@options.seed
@options.settings
@options.force
@options.as_json
def command(
    source: str,
    target: str,
    out: Path,
    duration: float | None,
    seed: int | None,
    settings: tuple[str, ...],
    force: bool,
    as_json: bool,
) -> None:
    """Write the estimator as a C library for a flight computer. This needs no C compiler."""
    scenario = load_scenario(source, options.overrides(settings, duration, seed))

    from starloop.tools.firmware.export import NAMES, export

    for name in NAMES:
        check_output(out / name, force, new_folders=True)
    contents, manifest = export(scenario, target, duration or _TEST_S)
    with Drafts() as drafts:
        for name, data in contents.items():
            drafts.of(out / name).write_bytes(data)
    if as_json:
        options.print_json({"files": [out / name for name in contents], **manifest})
        return
    click.echo(
        f"Wrote {', '.join(contents)} to {out}\n"
        f"For {manifest['target']} ({manifest['cpu']}): {manifest['flash_bytes']:,} bytes of "
        f"flash, and {manifest['ram_bytes']:,} bytes of RAM for each instance\n"
        f"It needs {', '.join(manifest['undefined_symbols'])}\n"
        f"Build its test in that folder: {manifest['build_test']}"
    )
