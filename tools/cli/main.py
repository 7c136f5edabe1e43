"""The `starloop` command."""

import importlib
import os
import sys
from typing import Final

import click

from starloop.bus.errors import InputError, RunError
from starloop.tools.cli.streams import spell_what_cannot_be_encoded

# Each is the `command` of the module of that name, imported only when it is used.
COMMANDS: Final = {
    "run": "Run a scenario as processes on the bus.",
    "simulate": "Run a scenario in one process, as fast as possible.",
    "scenarios": "List the shipped scenarios, or print one.",
    "send": "Send a command to a running bus.",
    "echo": "Print the topics of a running bus.",
    "display": "Serve the browser console for a running bus.",
    "feed": "Feed Foxglove, InfluxDB and Open MCT from a running bus.",
    "bridge": "Carry topics as CCSDS packets over UDP or a serial port.",
    "device": "Speak a real device's protocol for a sensor or a wheel.",
    "nasa42": "Make NASA's 42 the world of a run.",
    "component": "Run one component alone, against a bus elsewhere.",
    "keygen": "Make CURVE keys for a bus that is open to other hosts.",
    "fit": "Find mounts, clock offsets and noise from telemetry files.",
    "solve": "Find the attitude of photographs of the sky.",
    "frames": "Save an emulated camera's images, with their truth.",
    "import": "Turn telemetry files into a recording.",
    "replay": "Publish a recording again, or estimate from it anew.",
    "info": "Summarise a recording.",
    "diff": "Compare two recordings.",
    "export": "Convert a recording or one of its topics.",
    "recover": "Rewrite a recording that was cut short as valid MCAP.",
    "smooth": "Run the forward-backward smoother over a recording.",
    "precision": "Estimate each sensor's noise from a recording.",
    "align": "Estimate the sensors' misalignments from a recording.",
    "report": "Write an HTML report of a recording.",
    "campaign": "Run a scenario over many seeds and settings.",
    "compare": "Compare the filters and banks over many seeds.",
    "papers": "Reproduce the figures of the source papers.",
    "xtce": "Write the XTCE dictionary and a Yamcs configuration.",
    "firmware": "Write the estimator as a C library for a flight computer.",
    "bench": "Measure speed beside peers and floors.",
}
# These fork, and talk through Unix sockets.
_POSIX_ONLY: Final = ("run", "component")


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        if cmd_name in _POSIX_ONLY and not hasattr(os, "fork"):
            raise InputError(
                f"`starloop {cmd_name}` needs a POSIX system; on Windows use WSL, or "
                "`starloop simulate` and `starloop replay`"
            )
        module = "import_" if cmd_name == "import" else cmd_name
        command: click.Command = importlib.import_module(f"starloop.tools.cli.{module}").command
        if not any(option.name == "plugin" for option in command.params):
            importlib.import_module("starloop.tools.cli.options").plugin(command)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="starloop")
def starloop() -> None:
    """A streaming flight-software emulator for spacecraft attitude determination."""
    importlib.import_module("starloop.bus.log").forget_warnings()


def main() -> None:
    # The matrices here are tiny, and idle BLAS threads would only compete with the loop.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    spell_what_cannot_be_encoded()
    try:
        starloop(prog_name="starloop")
    except (InputError, RunError, OSError) as error:
        click.echo(f"error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)


if __name__ == "__main__":
    main()
