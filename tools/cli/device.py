"""`starloop device`."""

import contextlib
import math
from pathlib import Path

import click

from starloop.bus.errors import InputError
from starloop.bus.security import ClientKeys
from starloop.fsw.scenario.loading import apply_overrides, parse_table
from starloop.tools.cli import options
from starloop.tools.links.device.device import Device, WireFault, framing_of
from starloop.tools.links.device.protocol import find_protocol, load_protocol, shipped_protocols
from starloop.tools.links.link import Bus
from starloop.tools.links.ports import Port, UdpPort
from starloop.tools.links.streams import Pty, Serial, Tcp


@click.command()
@click.argument("names", metavar="NAME...", nargs=-1)
@click.option(
    "--protocol",
    "source",
    required=True,
    metavar="P",
    help=f"A TOML file, or one of {', '.join(shipped_protocols())}.",
)
@click.option(
    "--set", "settings", multiple=True, metavar="KEY=VALUE", help="Override a key of the protocol."
)
@click.option("--show", is_flag=True, help="Check the protocol, print its file, and end.")
@options.pty
@click.option("--serial", "device", metavar="PORT", help="Use this serial port.")
@click.option("--baud", type=click.IntRange(50), metavar="N", help="By default the protocol's.")
@click.option("--udp-send", metavar="HOST:PORT", help="Send datagrams here.")
@click.option("--udp-listen", metavar="HOST:PORT", help="Take datagrams here.")
@options.tcp
@click.option(
    "--fault",
    "faults",
    multiple=True,
    metavar="KIND[,KEY=VALUE...]",
    help="bad_checksum, cut_frame or no_reply, with start_s, duration_s and probability.",
)
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Seed of the faults.")
@options.wall_duration
@options.telemetry
@options.inbound
@options.client_keys
@options.as_json
def command(
    names: tuple[str, ...],
    source: str,
    settings: tuple[str, ...],
    show: bool,
    link: Path | None,
    device: str | None,
    baud: int | None,
    udp_send: str | None,
    udp_listen: str | None,
    tcp_listen: str | None,
    tcp_connect: str | None,
    insecure: bool,
    faults: tuple[str, ...],
    seed: int,
    duration: float | None,
    telemetry: str | None,
    inbound: str | None,
    key: Path | None,
    server_key: Path | None,
    as_json: bool,
) -> None:
    """Make an emulated sensor or a wheel appear as a real device, or read an external sensor.

    NAME is a sensor or an actuator of the run, or `attitude` for the estimate. A device with
    several parts, such as a gyro and a magnetometer, takes several names.
    """
    framing = framing_of(load_protocol(source, settings), source)
    if show:
        return click.echo(find_protocol(source).read_bytes(), nl=False)
    if not names:
        raise InputError("give the NAME of a sensor or an actuator")
    wire_faults = [_parse_fault(text, framing.has_checksum) for text in faults]
    if sum(map(bool, (link, device, udp_send or udp_listen, tcp_listen, tcp_connect))) != 1:
        raise InputError(
            "give one port: --pty, --serial, --tcp-listen, --tcp-connect, or for UDP "
            "--udp-send and --udp-listen"
        )
    stop = options.stop_on_signals()
    port: Port
    if link:
        port = Pty(link)
    elif device:
        port = Serial(device, baud or framing.protocol.baud, wait=True)
    elif tcp_listen or tcp_connect:
        port = Tcp(tcp_listen, tcp_connect, insecure)
    else:
        port = UdpPort(udp_send, udp_listen, insecure, answers=True)
    with contextlib.closing(port):
        bus = Bus(telemetry, inbound, ClientKeys(key, server_key))
        client = Device(bus, port, names, framing, wire_faults, seed)
        options.print_counts(client.run(stop, duration or math.inf), as_json)


def _parse_fault(text: str, has_checksum: bool) -> WireFault:
    kind, *keys = text.split(",")
    if not all("=" in key for key in keys):
        raise InputError(f"--fault {text}: expected KIND,KEY=VALUE,...")
    fault = parse_table(WireFault, apply_overrides({"kind": kind}, keys), f"--fault {text}")
    if fault.kind == "bad_checksum" and not has_checksum:
        raise InputError(f"--fault {text}: this protocol has no checksum")
    return fault
