"""`starloop run`."""

import re
from functools import partial
from pathlib import Path

import click

from starloop.bus.errors import InputError, suggest
from starloop.bus.security import Access
from starloop.fsw.runtime.processes.system import Tuning
from starloop.fsw.scenario import Scenario, load_scenario
from starloop.tools.cli import options
from starloop.tools.cli.thinning import choose_thinning, thinning_options
from starloop.tools.cli.verdict import check_setup, conclude, noting_breakdown


@click.command()
@options.scenario
@options.speed
@options.duration
@options.seed
@options.settings
@options.participants
@options.out("Record the run to this MCAP file.")
@thinning_options
@options.junit
@options.force
@click.option("--display", is_flag=True, help="Serve the browser console.")
@click.option("--port", type=click.IntRange(0, 65535), metavar="N", help="The console's port.")
@click.option("--paused", is_flag=True, help="Wait at t = 0 for `step` or `resume`.")
@options.timeout(20, "How long lockstep waits for an external participant.")
@options.telemetry
@options.inbound
@click.option("--key", type=options.FILE, help="The bus's secret key: encrypt both ports.")
@click.option(
    "--allow",
    multiple=True,
    type=click.Path(path_type=Path),
    help="A client's public key, or a folder of them.",
)
@click.option("--insecure", is_flag=True, help="Take input from other hosts without keys.")
@click.option(
    "--cpu", "cpus", multiple=True, metavar="[NAME=]N,N", help="Pin one process, or all of them."
)
@click.option(
    "--priority", type=click.IntRange(1, 99), metavar="N", help="Real-time (SCHED_FIFO) priority."
)
@click.option("--lock-memory", is_flag=True, help="Keep the processes out of swap.")
@click.option(
    "--spin-us",
    type=click.IntRange(0, 100_000),
    default=0,
    metavar="N",
    help="Spin for the last N µs before a deadline.",
)
@click.option("--parent", type=int, hidden=True)
@options.as_json
def command(
    source: str,
    speed: float,
    duration: float | None,
    seed: int | None,
    settings: tuple[str, ...],
    participants: tuple[str, ...],
    out: Path | None,
    omit: tuple[str, ...],
    thin: tuple[str, ...],
    junit: Path | None,
    force: bool,
    display: bool,
    port: int | None,
    paused: bool,
    timeout: float,
    telemetry: str | None,
    inbound: str | None,
    key: Path | None,
    allow: tuple[Path, ...],
    insecure: bool,
    cpus: tuple[str, ...],
    priority: int | None,
    lock_memory: bool,
    spin_us: int,
    parent: int | None,
    as_json: bool,
) -> None:
    """Run the world, each sensor, the estimator and the logger as processes on the bus.

    Ctrl-C ends the run in good order. Exits with 1 if a check fails.
    """
    scenario = load_scenario(source, options.overrides(settings, duration, seed))
    check_setup(scenario, junit)
    thinning = choose_thinning(omit, thin, out, scenario)
    access = Access(key, allow, insecure)
    access.check(inbound)
    tuning = Tuning(_pinning(cpus, scenario), priority, lock_memory, spin_us * 1e-6)

    from starloop.fsw.runtime.launcher.main_loop import Conduct
    from starloop.fsw.runtime.launcher.session import Setup, launch
    from starloop.tools.analysis.scoring.live import LiveScore
    from starloop.tools.console.server import console

    serve = partial(console, port=port) if display else None
    conduct = Conduct(paused, timeout, parent)
    codes = options.user_code(participants)
    setup = Setup(speed, out, codes, telemetry, inbound, serve, access, tuning, conduct, thinning)
    with noting_breakdown(source, junit):
        result = launch(scenario, setup, LiveScore(scenario, speed))
    conclude(result, source, junit, as_json)


def _pinning(texts: tuple[str, ...], scenario: Scenario) -> dict[str, frozenset[int]]:
    from starloop.fsw.runtime.parts import parts_of

    names = ["launcher", *parts_of(scenario, logger=True)]
    pinned: dict[str, frozenset[int]] = {}
    for text in sorted(texts, key=lambda text: "=" in text):
        name, _, numbers = text.rpartition("=")
        if not re.fullmatch(r"[0-9]{1,4}(,[0-9]{1,4})*", numbers):
            raise InputError(f"--cpu {text}: give processor numbers, as in 1 or estimator=2,3")
        if name and name not in names:
            raise InputError(f"--cpu {text}: there is no such process; {suggest(name, names)}")
        pinned |= dict.fromkeys([name] if name else names, frozenset(map(int, numbers.split(","))))
    return pinned
