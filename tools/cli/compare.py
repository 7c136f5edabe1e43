"""`starloop compare`."""

from typing import Any, Final

import click
from rich.console import Console
from rich.table import Table
from rich.text import Text

from starloop.fsw.scenario import load_scenario
from starloop.tools.cli import options
from starloop.tools.progress import progress

_SHIPPED: Final = ("slews", "slews_ideal_gyro", "slews_noisy_gyro")


@click.command()
@click.argument(
    "sources", metavar="[SCENARIO]...", nargs=-1, shell_complete=options.complete_scenario
)
@click.option(
    "--seeds", type=click.IntRange(1), default=20, show_default=True, help="Runs of each."
)
@options.duration
@options.seed
@options.settings
@options.as_json
def command(
    sources: tuple[str, ...],
    seeds: int,
    duration: float | None,
    seed: int | None,
    settings: tuple[str, ...],
    as_json: bool,
) -> None:
    """Run every filter and bank on the same sensor data, over many seeds.

    Without a scenario it takes the three shipped slews scenarios. Errors count from the start of
    the scenario's check of attitude_error_rms_arcsec, if it has one.
    """
    overrides = options.overrides(settings, duration, seed)
    scenarios = {source: load_scenario(source, overrides) for source in sources or _SHIPPED}

    from starloop.tools.validation.comparison import VARIANTS, each_seed, pooled, scored_from_s

    results = {}
    for source, scenario in scenarios.items():
        runs = []
        with progress(source) as done:
            for run in each_seed(scenario, seeds, list(VARIANTS)):
                runs.append(run)
                done(len(runs) / seeds)
        results[source] = {
            "seeds": seeds,
            "from_s": scored_from_s(scenario),
            "filters": pooled(runs),
        }
        if not as_json:
            _print(source, results[source])
    if as_json:
        options.print_json(results)


def _print(source: str, result: dict[str, Any]) -> None:
    title = Text(f"{source}: {result['seeds']} seeds, from {result['from_s']:g} s")
    headers = "Filter", "RMS error", "NEES", "Restarts a run", "Identified ARW, rad/√s"
    table = Table(*headers, title=title, title_justify="left", box=None, pad_edge=False)
    for name, row in result["filters"].items():
        error, arw = row["attitude_error_rms_arcsec"], row["arw_range_rad_per_sqrt_s"]
        table.add_row(
            name,
            f"{error:.3f}″" if error == error else "no data",
            f"{row['nees_mean']:.2f}" if error == error else "",
            f"{row['restarts_per_run']:.2g}",
            f"{arw[0]:.2e} to {arw[1]:.2e}" if arw else "",
        )
    Console().print(table, "")
