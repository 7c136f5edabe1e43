"""`starloop nasa42`."""

import contextlib
import math
from pathlib import Path

import click

from starloop.bus.errors import InputError
from starloop.bus.security import ClientKeys
from starloop.tools.cli import options
from starloop.tools.links.link import Bus
from starloop.tools.links.nasa42 import DEFAULT_LISTEN, Nasa42
from starloop.tools.links.streams import Tcp

_NUMBER = click.IntRange(0)


@click.command()
@options.tcp
@click.option("--spacecraft", type=_NUMBER, default=0, metavar="N", help="Follow SC[N] [0].")
@click.option("--orbit", type=_NUMBER, default=0, metavar="N", help="Its orbit is Orb[N] [0].")
@options.wall_duration
@options.telemetry
@options.inbound
@options.client_keys
@options.as_json
def command(
    tcp_listen: str | None,
    tcp_connect: str | None,
    insecure: bool,
    spacecraft: int,
    orbit: int,
    duration: float | None,
    telemetry: str | None,
    inbound: str | None,
    key: Path | None,
    server_key: Path | None,
    as_json: bool,
) -> None:
    """Make NASA's 42 the world of a run that has world.external = true.

    By default it waits on port 10001 for 42 as a client. Use --tcp-connect if 42 is the server.
    """
    if tcp_listen and tcp_connect:
        raise InputError("--tcp-listen and --tcp-connect exclude each other")
    stop = options.stop_on_signals()
    port = Tcp(None if tcp_connect else tcp_listen or DEFAULT_LISTEN, tcp_connect, insecure)
    with contextlib.closing(port):
        link = Nasa42(Bus(telemetry, inbound, ClientKeys(key, server_key)), port, spacecraft, orbit)
        options.print_counts(link.run(stop, duration or math.inf), as_json)
