"""`starloop bench`."""

import dataclasses
import importlib
import os
import platform
from importlib.util import find_spec
from typing import Final

import click
from rich import box
from rich.console import Console
from rich.table import Table

from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.tools.cli import options
from starloop.tools.validation.bench.result import Result

# Each row, and the module and function that measure it.
_ROWS: Final = {
    "filter": ("validation.bench.compute", "filter_step"),
    "imm": ("validation.bench.compute", "imm_step"),
    "quest": ("validation.bench.compute", "quest"),
    "smoother": ("validation.bench.compute", "smoother"),
    "chain": ("validation.bench.compute", "chain"),
    "simulate": ("cli.bench_commands", "simulating"),
    "replay": ("cli.bench_commands", "replaying"),
    "import": ("cli.bench_commands", "importing"),
    "fit": ("validation.bench.fitting", "hour"),
    "pixels": ("validation.bench.pixels", "rendered"),
    "lockstep": ("validation.bench.live", "lockstep"),
    "latency": ("validation.bench.live", "latency"),
    "echo": ("validation.bench.live", "echo"),
    "lateness": ("validation.bench.live", "lateness"),
    "stim300": ("validation.bench.stim300", "datagrams"),
    "longer": ("validation.bench.compute", "longer"),
    "wider": ("validation.bench.compute", "wider"),
}
_INSTALL: Final = "pip install '.[bench]' in the checkout"


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(_ROWS)))
@click.option(
    "--soak",
    type=click.FloatRange(10),
    metavar="S",
    help="Instead, run `khz` in real time for so long, and report losses, drift and memory.",
)
@options.as_json
def command(names: tuple[str, ...], soak: float | None, as_json: bool) -> None:
    """Measure speed beside peers and floors. It takes about four minutes on an idle machine.

    By default it measures every row.
    """
    if soak:
        if find_spec("psutil") is None:
            raise InputError(f"--soak needs psutil: {_INSTALL}")
        options.print_json(
            importlib.import_module("starloop.tools.validation.bench.live").soak(soak)
        )
        return
    results: dict[str, Result] = {}
    for name in names or _ROWS:
        log.info("measuring", row=name)
        module, function = _ROWS[name]
        results[name] = getattr(importlib.import_module(f"starloop.tools.{module}"), function)()
    if any(result.peer_us is None for result in results.values()):
        log.warning(f"some peers are not installed: {_INSTALL}")
    machine = f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    if as_json:
        rows = {
            name: {**dataclasses.asdict(result), "ratio": result.ratio, "met": result.met}
            for name, result in results.items()
        }
        options.print_json({"machine": machine, "rows": rows})
    else:
        _print(machine, results)


def _figure(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _print(machine: str, results: dict[str, Result]) -> None:
    table = Table("Row", title=machine, title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
    for header in "Ours, µs", "From Python", "Peer or floor", "Ratio", "Target":
        table.add_column(header, justify="right")
    for name, r in results.items():
        table.add_row(
            name,
            *map(_figure, (r.ours_us, r.from_python_us, r.peer_us)),
            _figure(r.ratio) + ("" if r.ratio is None else "× faster" if r.speedup else "×"),
            (f"{r.speedup:g}×" if r.speedup else f"≤ {r.allowance:g}×" if r.allowance else "-")
            + {True: " met", False: " MISSED", None: ""}[r.met],
        )
    legend = Table.grid(padding=(0, 2))
    for name, r in results.items():
        legend.add_row(name, f"{r.work}, beside {r.peer}. [dim]{r.note}")
    Console().print(table, legend)
