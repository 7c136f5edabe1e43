"""`starloop feed`."""

import contextlib
import math
import os
from pathlib import Path

import click

from starloop.bus import sockets
from starloop.bus.client import Client
from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.bus.security import ClientKeys
from starloop.tools.cli import options
from starloop.tools.feeds.display import Display
from starloop.tools.feeds.feed import Feed
from starloop.tools.feeds.influx import TOKEN_VARIABLE, Influx
from starloop.tools.feeds.openmct import OpenMct

_PORT = click.IntRange(0, 65535)


@click.command()
@click.option("--foxglove", type=_PORT, metavar="PORT", help="Serve Foxglove's WebSocket here.")
@click.option(
    "--influx", metavar="URL", help=f"InfluxDB's write endpoint; the token is ${TOKEN_VARIABLE}."
)
@click.option("--openmct", type=_PORT, metavar="PORT", help="Serve Open MCT and its plug-in here.")
@click.option(
    "--openmct-dist",
    type=click.Path(path_type=Path),
    metavar="FOLDER",
    help="Where Open MCT is [node_modules/openmct/dist].",
)
@click.option(
    "--allow-origin",
    "origins",
    multiple=True,
    metavar="URL",
    help="An Open MCT on another host that may use the plug-in.",
)
@click.option("--host", default="127.0.0.1", metavar="ADDRESS", help="Listen here [127.0.0.1].")
@click.option(
    "--topic", "patterns", multiple=True, metavar="T", help="Feed only this topic or family."
)
@click.option(
    "--buffer",
    type=click.FloatRange(0.01, 1e6),
    default=64,
    metavar="MB",
    help="For points that wait for InfluxDB, and again for Open MCT's history [64].",
)
@options.wall_duration
@options.telemetry
@click.option("--inbound", hidden=True, expose_value=False)  # as other clients; it sends nothing
@options.client_keys
@options.as_json
def command(
    foxglove: int | None,
    influx: str | None,
    openmct: int | None,
    openmct_dist: Path | None,
    origins: tuple[str, ...],
    host: str,
    patterns: tuple[str, ...],
    buffer: float,
    duration: float | None,
    telemetry: str | None,
    key: Path | None,
    server_key: Path | None,
    as_json: bool,
) -> None:
    """Feed Foxglove, InfluxDB (for Grafana) and Open MCT from a run or a replay.

    It waits for the bus if that is not up yet, and follows one run after another.
    """
    if foxglove is None and influx is None and openmct is None:
        raise InputError("name a display: --foxglove PORT, --influx URL or --openmct PORT")
    stop = options.stop_on_signals()
    if hasattr(os, "nice"):
        os.nice(10)  # before any thread starts, as each inherits it
    displays: dict[str, Display] = {}
    with contextlib.ExitStack() as stack:

        def add(name: str, display: Display) -> None:
            displays[name] = stack.enter_context(contextlib.closing(display))
            log.info(f"{name}: {display.address}")

        client = Client(telemetry, None, ClientKeys(key, server_key), [""], publishes=False)
        stack.callback(client.close)
        if foxglove is not None:
            add("foxglove", _foxglove(host, foxglove))
        if openmct is not None:
            add("openmct", OpenMct(host, openmct, openmct_dist, origins, buffer * 1e6))
        if displays and not sockets.is_loopback(f"tcp://{host}:0"):
            log.warning(f"any host that reaches {host} can read the telemetry")
        if influx is not None:
            add("influx", Influx(influx, os.environ.get(TOKEN_VARIABLE, "").strip(), buffer * 1e6))
        feed = Feed(client, displays.values(), patterns)
        log.info(f"waiting for the bus at {client.telemetry}")
        feed.run(stop, duration or math.inf)
    counts = {"bus": feed.counts} | {name: display.counts for name, display in displays.items()}
    if as_json:
        options.print_json(counts)
    else:
        for name, counted in counts.items():
            click.echo(f"{name}: " + ", ".join(f"{n} {what}" for what, n in counted.items()))
    for display in displays.values():
        display.check()


def _foxglove(host: str, port: int) -> Display:
    try:
        from starloop.tools.feeds.foxglove import Foxglove
    except ImportError:
        raise InputError("--foxglove needs an extra: pip install 'starloop[foxglove]'") from None
    return Foxglove(host, port)
