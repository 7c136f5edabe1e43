"""`starloop papers`."""

import importlib
import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Final

import click
import numpy as np

from starloop.tools.analysis.scoring.summary import table
from starloop.tools.cli import options
from starloop.tools.progress import progress

if TYPE_CHECKING:
    from starloop.tools.validation.papers.figures import Figure

# Each is the `reproduce` of the module of that name.
_PAPERS: Final = {
    "euve": "Sedlak: filter and smoother on EUVE",
    "taste": "Shuster and Freesland: TASTE and sensor precision",
    "alignment": "Shuster; Shuster and Pitone: alignment",
}


@click.command()
@click.argument("papers", nargs=-1, type=click.Choice(list(_PAPERS)))
@click.option("--quick", is_flag=True, help="Run a tenth of the trials, with wider limits.")
@options.seed
@options.as_json
def command(papers: tuple[str, ...], quick: bool, seed: int | None, as_json: bool) -> None:
    """Reproduce the papers from shipped scenarios, and print our figures beside theirs.

    Exits with 1 if a figure is outside what is expected. For the filter banks, see `compare`.
    """
    found: dict[str, list[Figure]] = {}
    for name in dict.fromkeys(papers or _PAPERS):
        paper = importlib.import_module(f"starloop.tools.validation.papers.{name}")
        with progress(name) as done:
            found[name] = paper.reproduce(1 if seed is None else seed, 0.1 if quick else 1.0, done)
    passed = all(figure.agrees for figures in found.values() for figure in figures)
    if as_json:
        listed = {n: [asdict(f) | {"agrees": f.agrees} for f in fs] for n, fs in found.items()}
        options.print_json({"passed": passed, "papers": listed})
    else:
        parts = (
            table([_PAPERS[name], "Paper", "Starloop", "Expected", ""], list(map(_row, figures)))
            for name, figures in found.items()
        )
        click.echo("\n\n".join(parts))
    sys.exit(0 if passed else 1)


def _row(figure: "Figure") -> list[str]:
    expected = f"{figure.text(figure.low)} to {figure.text(figure.high)}"
    if np.size(figure.low) > 1:
        expected = f"within {figure.text(np.max(figure.high - figure.low) / 2)}"
    verdict = "ok" if figure.agrees else "DIFFERS"
    return [figure.name, figure.theirs, figure.text(figure.ours), expected, verdict]
