"""`starloop display`."""

import math
import time
from pathlib import Path

import click

from starloop.bus.security import ClientKeys
from starloop.tools.cli import options
from starloop.tools.console.guard import Guard
from starloop.tools.console.web import DEFAULT_PORT, serve


@click.command()
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    metavar="N",
    help=f"Serve the page here; 0 is any free port [{DEFAULT_PORT}].",
)
@click.option(
    "--host",
    default="127.0.0.1",
    metavar="ADDRESS",
    help="Listen on this address. Off loopback the controls need a token [127.0.0.1].",
)
@click.option(
    "--allow-host", "names", multiple=True, metavar="NAME", help="Answer to this host name too."
)
@click.option("--token", is_flag=True, help="Ask for a token on loopback too.")
@options.wall_duration
@options.telemetry
@options.inbound
@options.client_keys
@options.as_json
def command(
    port: int | None,
    host: str,
    names: tuple[str, ...],
    token: bool,
    duration: float | None,
    telemetry: str | None,
    inbound: str | None,
    key: Path | None,
    server_key: Path | None,
    as_json: bool,
) -> None:
    """Serve the browser console for a run or a replay, and print its address.

    It waits for the bus if that is not up yet, and follows one run after another.
    """
    stop = options.stop_on_signals()
    end = time.monotonic() + (duration or math.inf)
    serve(
        telemetry,
        inbound,
        Guard(host, names, token),
        port,
        ready=lambda url: options.print_json({"url": url}) if as_json else click.echo(url),
        wanted=lambda: not stop.is_set() and time.monotonic() < end,
        keys=ClientKeys(key, server_key),
    )
