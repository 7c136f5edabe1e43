"""`starloop replay`."""

import contextlib
import math
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import zmq

from starloop.bus.errors import InputError
from starloop.bus.history import HistoryServer, Past
from starloop.bus.log import log
from starloop.bus.recording import Recording, recording_to
from starloop.bus.recording.provenance import describe_mismatch
from starloop.bus.security import Access
from starloop.bus.server import Server
from starloop.bus.sockets import is_loopback
from starloop.fsw.scenario import Scenario
from starloop.tools.analysis.scoring.summary import print_summary
from starloop.tools.cli import options
from starloop.tools.cli.thinning import choose_thinning, thinning_options
from starloop.tools.console.server import console
from starloop.tools.files.recordings.origin import scenario_for
from starloop.tools.files.recordings.topics import choose_topics
from starloop.tools.progress import progress
from starloop.tools.replay.player import Player, Programme
from starloop.tools.replay.sources import (
    OWN_TOPICS,
    RecordedPast,
    choose_span,
    past_of,
    tick_topic,
    window,
)

if TYPE_CHECKING:
    from starloop.tools.replay.estimation import Estimation


@click.command()
@options.recording
@options.speed
@click.option("--estimate", is_flag=True, help="Play only the inputs, through a new estimator.")
@options.other_scenario
@options.settings
@click.option(
    "--by-latency", is_flag=True, help="Release inputs at t + latency_s, not as the run got them."
)
@click.option("--check", is_flag=True, help="Apply the scenario's checks to the new estimate.")
@click.option("--display", is_flag=True, help="Serve the browser console, and print its address.")
@click.option("--port", type=click.IntRange(0, 65535), metavar="N", help="The console's port.")
@click.option("--start", type=float, metavar="T", help="Begin at this time.")
@click.option("--end", type=float, metavar="T", help="Stop at this time.")
@click.option(
    "--duration", type=click.FloatRange(0, min_open=True), metavar="S", help="Play this much of it."
)
@click.option("--loop", is_flag=True, help="Begin again at the end.")
@click.option("--hold", is_flag=True, help="Pause at the end, and go on taking commands.")
@click.option("--paused", is_flag=True, help="Begin paused.")
@click.option("--wait", is_flag=True, help="Do not begin until there is a subscriber.")
@click.option(
    "--topic", "patterns", multiple=True, metavar="T", help="Play only this topic or family."
)
@options.out("Record what is played.")
@thinning_options
@options.force
@options.telemetry
@options.inbound
@options.as_json
def command(
    path: Path,
    speed: float,
    estimate: bool,
    source: str | None,
    settings: tuple[str, ...],
    by_latency: bool,
    check: bool,
    display: bool,
    port: int | None,
    start: float | None,
    end: float | None,
    duration: float | None,
    loop: bool,
    hold: bool,
    paused: bool,
    wait: bool,
    patterns: tuple[str, ...],
    out: Path | None,
    omit: tuple[str, ...],
    thin: tuple[str, ...],
    force: bool,
    telemetry: str | None,
    inbound: str | None,
    as_json: bool,
) -> None:
    """Publish a recording again, paced by its times, or estimate from it anew.

    While it plays it takes the commands pause, resume, step, seek, speed and stop.
    """
    if not estimate and (source or settings or by_latency or check):
        raise InputError("--scenario, --set, --by-latency and --check need --estimate")
    if port is not None and not display:
        raise InputError("--port needs --display")
    if out and loop:
        raise InputError("--loop cannot be recorded with --out")
    for endpoint in filter(None, (telemetry, inbound)):
        if not is_loopback(endpoint):
            raise InputError(f"{endpoint}: a replay listens on loopback only")
    recording = Recording(path)
    scenario = scenario_for(recording, source, settings)
    thinning = choose_thinning(omit, thin, out, scenario)
    first, last = choose_span(recording, start, end, duration)
    paced = math.isfinite(speed)
    estimation = _estimation(recording, scenario, by_latency, check, paced) if estimate else None
    topics = set(estimation.topics if estimation else recording.topics) - set(OWN_TOPICS)
    chosen = set(choose_topics(patterns, sorted(topics))) if patterns else topics
    if estimation:
        messages = partial(estimation.blocks, chosen if patterns else None, start, last)
        again = partial(estimation.copy().blocks, chosen if patterns else None, None, last, None)
        past: Past = partial(past_of, again)
    else:
        messages = partial(window, partial(recording.blocks, chosen), start, last)
        past = RecordedPast(recording, chosen)
    patience_s = math.inf if wait else 0.0 if out and not (telemetry or display) else 1.0
    last = min(last, (recording.span or (0.0, 0.0))[1])
    programme = Programme(first, last, speed, loop, paused, hold, patience_s)
    stop = options.stop_on_signals()
    with contextlib.ExitStack() as stack:
        stack.callback(zmq.Context.instance().destroy)  # waits for what is still being sent
        server = Server(telemetry, inbound, Access(), lossless=True)
        stack.callback(server.close)
        log.info(f"telemetry on {server.telemetry}, commands on {server.inbound}")
        history = stack.enter_context(contextlib.closing(HistoryServer(past, server.telemetry)))
        if display:
            url = stack.enter_context(console(server.telemetry, server.inbound, port))
            log.info(f"the console is at {url}")
        recorder = stack.enter_context(recording_to(out, scenario.header(), thinning))
        player = Player(messages, scenario, programme, server, recorder, stop, history.endpoint)
        done = stack.enter_context(progress("replaying"))
        player.run(lambda t: done(min((t - first) / (last - first or 1), 1)))
    result = {"messages": player.played, "start_s": first, "end_s": player.t, "file": out}
    _report(result | (estimation.summary() if estimation else {}), as_json)


def _estimation(
    recording: Recording, scenario: Scenario, by_latency: bool, check: bool, paced: bool
) -> "Estimation":
    from starloop.tools.replay.estimation import Estimation

    checks = scenario.checks if check else []
    if check and not checks:
        raise InputError("--check: the scenario has no check")
    if tick_topic(recording) and (note := describe_mismatch(recording.platform)):
        log.warning(f"{recording.path}: {note}")
    return Estimation(recording, scenario.model_copy(update={"checks": checks}), by_latency, paced)


def _report(result: dict[str, Any], as_json: bool) -> None:
    if as_json:
        options.print_json(result)
    else:
        text = "played {messages} messages, from {start_s:.3f} to {end_s:.3f} s"
        click.echo(text.format(**result))
        if "release" in result:
            print_summary(result)
    sys.exit(0 if result.get("passed", True) else 1)
