"""Options that several commands share, and how results are printed."""

import functools
import json
import math
import threading
from collections.abc import Callable, Collection, Iterable
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

import click
from click.shell_completion import CompletionItem

from starloop.bus.errors import InputError, suggest
from starloop.bus.log import warnings
from starloop.bus.output import check_output, note_input
from starloop.bus.signals import on_stop_signal
from starloop.bus.sockets import DEFAULT_INBOUND, DEFAULT_TELEMETRY
from starloop.fsw.devices import plugins

if TYPE_CHECKING:
    from starloop.fsw.runtime.participant import UserCode

Function = TypeVar("Function", bound=Callable[..., Any])


class _InputPath(click.Path):
    """A file that the command reads, and so must not write."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        note_input(Path(value))
        return super().convert(value, param, ctx)


PATH = click.Path(dir_okay=False, path_type=Path)
FILE = _InputPath(dir_okay=False, path_type=Path)
# A file that the command writes. `force` checks it before the command begins.
OUTPUT = click.Path(dir_okay=False, path_type=Path)


def complete_scenario(_: click.Context, __: click.Parameter, start: str) -> list[CompletionItem]:
    """The shipped names and this folder's TOML files; failing those, the shell's own paths."""
    from starloop.fsw.scenario import shipped_scenarios

    names = [*shipped_scenarios(), *sorted(path.name for path in Path().glob("*.toml"))]
    found = [CompletionItem(name) for name in names if name.startswith(start)]
    return found or [CompletionItem(start, type="file")]


scenario = click.argument(
    "source", metavar="[SCENARIO]", default="demo", shell_complete=complete_scenario
)
recording = click.argument("path", metavar="LOG", type=FILE)
other_scenario = click.option(
    "--scenario",
    "source",
    metavar="SCENARIO",
    shell_complete=complete_scenario,
    help="Use this scenario in place of the recorded one.",
)
duration = click.option(
    "--duration", type=click.FloatRange(0, min_open=True), metavar="S", help="Stop at this time."
)
wall_duration = click.option(
    "--duration",
    type=click.FloatRange(0, min_open=True),
    metavar="S",
    help="End after this much wall time.",
)
seed = click.option("--seed", type=click.IntRange(0), metavar="N", help="Seed of all noise.")
settings = click.option(
    "--set", "settings", multiple=True, metavar="KEY=VALUE", help="Override a scenario key."
)
plugin = click.option(
    "--plugin",
    multiple=True,
    metavar="FILE.py",
    expose_value=False,
    shell_complete=FILE.shell_complete,
    # Pressing Tab must not run the user's code.
    callback=lambda context, _, paths: plugins.load_files(
        () if context.resilient_parsing else paths
    ),
    help="Add the sensor types and error models of this Python file.",
)
participants = click.option(
    "--participant",
    "participants",
    multiple=True,
    metavar="NAME=FILE.py:OBJECT",
    help="Run a Python function (run, t), or a callable class, as the external part NAME.",
)
data_files = click.option(
    "--data",
    multiple=True,
    required=True,
    metavar="NAME=FILE",
    help="The file of a sensor, or of `truth`.",
)
time_scale = click.option(
    "--time-scale",
    type=click.Choice(["utc", "tai", "gps", "tt"], case_sensitive=False),
    help="The scale of the times in every file.",
)
junit = click.option("--junit", type=OUTPUT, help="Write the checks as JUnit XML.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
telemetry = click.option(
    "--telemetry",
    metavar="ENDPOINT",
    help=f"Where the bus publishes every topic [{DEFAULT_TELEMETRY}].",
)
inbound = click.option(
    "--inbound",
    metavar="ENDPOINT",
    help=f"Where the bus takes inputs and commands [{DEFAULT_INBOUND}].",
)
pty = click.option(
    "--pty", "link", type=PATH, metavar="LINK", help="Make a pseudo-terminal, and this link to it."
)


def force(function: Function) -> Function:
    """--force, and the check of every OUTPUT of the command."""

    @functools.wraps(function)
    def checked(**values: Any) -> Any:
        if values.get("source"):  # the scenario, which some commands read only later
            note_input(Path(values["source"]))
        for parameter in click.get_current_context().command.params:
            if parameter.type is OUTPUT and (path := values[str(parameter.name)]):
                check_output(path, values["force"])
        return function(**values)

    option = click.option("--force", is_flag=True, help="Overwrite existing files.")
    return cast(Function, option(checked))


def tcp(function: Function) -> Function:
    for option in (
        click.option("--insecure", is_flag=True, help="Allow listening beyond loopback."),
        click.option("--tcp-connect", metavar="HOST:PORT", help="Connect to this TCP server."),
        click.option("--tcp-listen", metavar="HOST:PORT", help="Wait here for a TCP client."),
    ):
        function = option(function)
    return function


def out(what: str, required: bool = False) -> Callable[[Function], Function]:
    return click.option("--out", type=OUTPUT, required=required, help=what)


def client_keys(function: Function) -> Function:
    own = click.option("--key", type=FILE, help="This client's secret key, for a bus with keys.")
    return own(click.option("--server-key", type=FILE, help="The bus's public key.")(function))


def timeout(default_s: float, what: str) -> Callable[[Function], Function]:
    positive = click.FloatRange(0, min_open=True)
    return click.option(
        "--timeout", type=positive, default=default_s, show_default=True, metavar="S", help=what
    )


def _parse_speed(_: click.Context, __: click.Parameter, text: str) -> float:
    try:
        value = math.inf if text == "max" else float(text)
    except ValueError:
        value = math.nan
    if not value > 0:
        raise click.BadParameter(f"'{text}' is neither a positive number nor 'max'")
    return value


speed = click.option(
    "--speed",
    default="1",
    metavar="X|max",
    callback=_parse_speed,
    help="1 is real time; max is as fast as possible.",
)


def overrides(settings: Iterable[str], duration: float | None, seed: int | None) -> list[str]:
    """--set, --duration and --seed as one list of overrides."""
    named = {"duration_s": duration, "seed": seed}
    return [*settings, *(f"{key}={value}" for key, value in named.items() if value is not None)]


def files_by_name(data: Iterable[str], names: Collection[str] = ()) -> dict[str, Path]:
    """The NAME=FILE pairs of --data. Without `names`, any name will do."""
    files: dict[str, Path] = {}
    for pair in data:
        # A sensor's name may itself hold an equals sign.
        known = [name for name in names if pair.startswith(f"{name}=")]
        name = max(known, key=len, default=pair.partition("=")[0])
        if not (path := pair[len(name) + 1 :]):
            raise InputError(f"--data {pair}: expected NAME=FILE")
        if names and not known:
            raise InputError(f"--data {pair}: there is no sensor '{name}'; {suggest(name, names)}")
        if name in files:
            raise InputError(f"--data {pair}: '{name}' already has the file {files[name]}")
        files[name] = Path(path).expanduser()
        note_input(files[name])
    return files


def user_code(participants: Iterable[str]) -> "tuple[UserCode, ...]":
    from starloop.fsw.runtime.participant import UserCode

    return tuple(map(UserCode.parse, participants))


def print_json(result: dict[str, Any]) -> None:
    """With the command's own `warnings`, and then those that were logged."""
    texts = dict.fromkeys([*result.get("warnings", ()), *warnings()])
    click.echo(json_text(result | {"warnings": list(texts)}))


def print_counts(counts: dict[str, int], as_json: bool) -> None:
    if as_json:
        return print_json(counts)
    click.echo(", ".join(f"{count} {name}" for name, count in counts.items()))


def json_text(result: dict[str, Any]) -> str:
    """Strict JSON: arrays as lists, and null for a number that is not finite."""
    return json.dumps(_plain(result), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path | date) else value


def stop_on_signals() -> threading.Event:
    """An event that Ctrl-C, SIGTERM or SIGHUP sets, for a command that ends in its own time."""
    stop = threading.Event()
    on_stop_signal(lambda _: stop.set())
    return stop
