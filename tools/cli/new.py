"""`starloop new`."""

import shlex
import tomllib
from pathlib import Path

import click

from starloop.bus.errors import InputError, suggest
from starloop.bus.output import check_output, replacing
from starloop.fsw.devices import plugins
from starloop.fsw.devices.sensor import Sensor
from starloop.fsw.scenario import parse_scenario
from starloop.fsw.scenario.template import commented_scenario
from starloop.tools.cli import options


@click.command()
@click.argument("path", metavar="[FILE]", type=options.PATH, default="scenario.toml")
@click.option(
    "--sensor",
    "wanted",
    multiple=True,
    default=("gyro", "st1=tracker", "st2=tracker"),
    metavar="[NAME=]TYPE",
    help="A sensor, such as gyro, tracker, sun or mag; by default a gyro and two trackers.",
)
@options.out("The same as FILE.")
@options.force
@options.as_json
def command(
    path: Path, wanted: tuple[str, ...], out: Path | None, force: bool, as_json: bool
) -> None:
    """Write a commented scenario to start from, by default as scenario.toml.

    Each sensor has the keys that its data sheet gives, each with its meaning.
    """
    path, sensors = out or path, _sensors(wanted)
    text = commented_scenario(sensors)
    parse_scenario(tomllib.loads(text))
    if not out:
        check_output(path, force)
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
    if as_json:
        options.print_json({"out": path, "sensors": list(sensors)})
    else:
        words = [str(path), *(f"--plugin={source.path}" for source in plugins.loaded())]
        click.echo(f"Wrote {path}. Edit it, then run: starloop simulate {shlex.join(words)}")


def _sensors(wanted: tuple[str, ...]) -> dict[str, type[Sensor]]:
    plugins.load_installed()
    sensors = {}
    for pair in wanted:
        name, _, kind = pair.rpartition("=")
        if kind not in Sensor.registry:
            hint = f"{suggest(kind, Sensor.registry)} (a type of your own needs --plugin)"
            raise InputError(f"--sensor {pair}: no such type; {hint}")
        if (name := name or kind) in sensors:
            raise InputError(f"--sensor {pair}: two sensors are called '{name}'; use NAME={kind}")
        sensors[name] = Sensor.registry[kind]
    return sensors
