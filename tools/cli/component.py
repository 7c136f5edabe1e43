"""`starloop component`."""

import contextlib
import json
from pathlib import Path

import click

from starloop.bus.client import Client
from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.bus.messages import NAME_PATTERN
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
@options.participants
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
    participants: tuple[str, ...],
    out: Path | None,
    force: bool,
    timeout: float,
    telemetry: str | None,
    inbound: str | None,
    key: Path | None,
    server_key: Path | None,
    as_json: bool,
) -> None:
    """Run `world`, a sensor, `estimator`, `logger` or a participant alone, against a run elsewhere.

    It takes the scenario from the run, in which the world or the sensor must be external.
    """
    if (name == "logger") != bool(out):
        raise InputError("--out: the logger needs it, and no other component takes it")
    if not NAME_PATTERN.fullmatch(alias):
        raise InputError(f"--as {alias!r}: use 1 to 64 characters without '/'")

    from starloop.fsw.runtime.participant import with_participants
    from starloop.fsw.runtime.parts import parts_of
    from starloop.fsw.runtime.standalone import Standalone, Telemetry, movable_part, record
    from starloop.fsw.runtime.warmup import warm_up

    codes = options.user_code(participants)
    client = Client(telemetry, inbound, ClientKeys(key, server_key), [""])
    with contextlib.closing(client):
        log.info(f"waiting for the run at {client.telemetry}")
        feed = Telemetry(client, options.stop_on_signals(), timeout)
        scenario = parse_scenario(json.loads(feed.scenario.to_json()), settings)
        parts = with_participants(scenario, parts_of(scenario, logger=True), codes)
        part = movable_part(parts, "world" if name == "truth" else name)
        client.subscribe([*part.takes, "ack/"], instead_of="")
        log.info("found the run")
        if out:
            count = record(feed, out, force)
        else:
            if not part.supplied:
                warm_up(scenario)
            standalone = Standalone(client, scenario, parts, part, alias)
            standalone.follow(feed)
            count = standalone.sent
    if as_json:
        options.print_json({"component": name, "messages": count})
    else:
        click.echo(f"{name}: {count} messages")
