"""`starloop bridge`."""

import contextlib
import math
from pathlib import Path

import click

from starloop.bus.errors import InputError
from starloop.bus.security import ClientKeys
from starloop.fsw.scenario import Scenario, load_scenario
from starloop.tools.cli import options
from starloop.tools.files.recordings.topics import choose_topics
from starloop.tools.links import c_header, layout
from starloop.tools.links.bridge import Bridge, Downlink
from starloop.tools.links.link import Bus
from starloop.tools.links.packets import DEFAULT_MAX_BYTES, MAX_BYTES
from starloop.tools.links.ports import DEFAULT_UDP_LISTEN, DEFAULT_UDP_SEND, Port, UdpPort
from starloop.tools.links.streams import Pty, Serial

_POSITIVE = click.FloatRange(0, min_open=True)


@click.command()
@click.argument(
    "source", metavar="[SCENARIO]", required=False, shell_complete=options.complete_scenario
)
@options.settings
@click.option("--udp-send", metavar="HOST:PORT", help=f"Send packets here [{DEFAULT_UDP_SEND}].")
@click.option(
    "--udp-listen", metavar="HOST:PORT", help=f"Take packets here [{DEFAULT_UDP_LISTEN}]."
)
@click.option("--insecure", is_flag=True, help="Allow --udp-listen beyond loopback.")
@click.option("--serial", "device", metavar="DEVICE", help="Use this serial port, not UDP.")
@options.pty
@click.option(
    "--baud",
    type=click.IntRange(50),
    default=115_200,
    metavar="N",
    show_default=True,
    help="The serial port's baud rate.",
)
@click.option(
    "--topic", "patterns", multiple=True, metavar="T", help="Send only this topic or family."
)
@click.option(
    "--max-rate", type=_POSITIVE, metavar="HZ", help="Thin each topic that is sent to this rate."
)
@click.option(
    "--max-packet",
    type=click.IntRange(512, MAX_BYTES),
    default=DEFAULT_MAX_BYTES,
    metavar="BYTES",
    show_default=True,
    help="A larger packet is sent without its star lists.",
)
@click.option("--layout", "show_layout", is_flag=True, help="Print the APIDs and layouts, and end.")
@click.option("--c-header", "show_header", is_flag=True, help="Print the packets as C, and end.")
@options.wall_duration
@options.telemetry
@options.inbound
@options.client_keys
@options.as_json
def command(
    source: str | None,
    settings: tuple[str, ...],
    udp_send: str | None,
    udp_listen: str | None,
    insecure: bool,
    device: str | None,
    link: Path | None,
    baud: int,
    patterns: tuple[str, ...],
    max_rate: float | None,
    max_packet: int,
    show_layout: bool,
    show_header: bool,
    duration: float | None,
    telemetry: str | None,
    inbound: str | None,
    key: Path | None,
    server_key: Path | None,
    as_json: bool,
) -> None:
    """Carry topics both ways between a running bus and CCSDS space packets.

    The scenario sets the APIDs; without one, the bridge takes the one that the bus announces.
    If only one of --udp-send and --udp-listen is given, packets go that way alone.
    """
    needed = source or settings or show_layout or show_header
    scenario = load_scenario(source or "demo", settings) if needed else None
    if scenario and show_layout:
        return _print_layout(scenario, patterns, as_json)
    if scenario and show_header:
        return click.echo(c_header.header(scenario), nl=False)
    if bool(device) + bool(link) + bool(udp_send or udp_listen) > 1:
        raise InputError("--serial, --pty and UDP exclude each other; start a bridge for each")
    if not (device or link or udp_send or udp_listen):
        udp_send, udp_listen = DEFAULT_UDP_SEND, DEFAULT_UDP_LISTEN
    downlink = Downlink(
        bool(device or link or udp_send), patterns, max_rate or math.inf, max_packet
    )
    stop = options.stop_on_signals()
    port: Port = (
        Serial(device, baud)
        if device
        else Pty(link)
        if link
        else UdpPort(udp_send, udp_listen, insecure)
    )
    with contextlib.closing(port):
        bridge = Bridge(
            Bus(telemetry, inbound, ClientKeys(key, server_key)), port, scenario, downlink
        )
        options.print_counts(bridge.run(stop, duration or math.inf), as_json)


def _print_layout(scenario: Scenario, patterns: tuple[str, ...], as_json: bool) -> None:
    apids = layout.assign_apids(scenario)
    chosen = choose_topics(patterns, apids) if patterns else apids
    topics = [topic for topic in apids if topic in chosen]
    if as_json:
        return options.print_json(
            {topic: {"apid": apids[topic], "fields": layout.describe(topic)} for topic in topics}
        )
    row = "  {offset:>6}  {field:<19} {type:<19} {bit:>3}  {unit}"
    titles: dict[str, object] = {
        title: title for title in ("offset", "field", "type", "bit", "unit")
    }
    for topic in topics:
        click.echo(f"{topic}: APID {apids[topic]} (0x{apids[topic]:03X})")
        for fields in (titles, *layout.describe(topic)):
            shown = {key: "" if value is None else value for key, value in fields.items()}
            click.echo(row.format(**shown).rstrip())
        click.echo()
