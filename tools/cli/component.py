"""`starloop component`."""

import contextlib
import json
from pathlib import Path

import click

from starloop.bus.client import Client
from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.bus.messages import NAME_PATTERN
from starloop.bus.recording import check_writable
from starloop.bus.security import ClientKeys
from starloop.fsw.scenario import parse_scenario
from starloop.tools.cli import options


@click.command()
@click.argument("name", metavar="NAME")
@click.option(
    "--as",
    "alias",
    default="remote",
    metavar="ALIAS",
    show_default=True,
    help="An estimator publishes estimate/ALIAS.",
)
@options.settings
@options.out("The logger records to this MCAP file.")
@options.force
@options.timeout(60, "End if the run is silent for this long.")
@options.telemetry
@options.inbound
@options.client_keys
@options.as_json
def command(
    name: str,
    alias: str,
    settings: tuple[str, ...],
    out: Path | None,
    force: bool,
    timeout: float,
    telemetry: str | None,
    inbound: str | None,
    key: Path | None,
    server_key: Path | None,
    as_json: bool,
) -> None:
    """Run `world`, a sensor, `estimator` or `logger` alone, against a run elsewhere.

    It takes the scenario from the run, in which the world or the sensor must be external.
    """
    if (name == "logger") != bool(out):
        raise InputError("--out: the logger needs it, and no other component takes it")
    if not NAME_PATTERN.fullmatch(alias):
        raise InputError(f"--as {alias!r}: use 1 to 64 characters without '/'")
    if out:
        check_writable(out, force)

    from starloop.fsw.runtime import standalone as remote
    from starloop.fsw.runtime.warmup import warm_up

    client = Client(telemetry, inbound, ClientKeys(key, server_key), remote.prefixes_for(name))
    with contextlib.closing(client):
        log.info(f"waiting for the run at {client.telemetry}")
        feed = remote.Feed(client, options.stop_on_signals(), timeout)
        remote.check_part(feed.scenario, name)
        log.info("found the run")
        if out:
            count = remote.record(feed, out, force)
        else:
            scenario = parse_scenario(json.loads(feed.scenario.to_json()), settings)
            warm_up(scenario)
            part = remote.Remote(client, scenario, name, alias)
            part.follow(feed)
            count = part.sent
    if as_json:
        options.print_json({"component": name, "messages": count})
    else:
        click.echo(f"{name}: {count} messages")
