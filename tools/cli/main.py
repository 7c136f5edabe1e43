"""The `starloop` command."""

import difflib
import importlib
import os
import signal
import sys
from typing import Final

import click
from click.shell_completion import CompletionItem

from starloop.bus.errors import InputError, RunError
from starloop.bus.output import one_command
from starloop.bus.signals import on_stop_signal
from starloop.tools.cli.command_table import COMMANDS, JOBS
from starloop.tools.cli.streams import spell_what_cannot_be_encoded

# These fork, and talk through Unix sockets.
_POSIX_ONLY: Final = ("run", "component")
_EPILOG: Final = """\b
To begin:             starloop run --display
A command's options:  starloop COMMAND --help
Completion in bash:   eval "$(_STARLOOP_COMPLETE=bash_source starloop)"
"""


class _Terminated(KeyboardInterrupt):
    """SIGTERM or SIGHUP, by its number. It unwinds a command as Ctrl-C does."""


def _interrupt(number: int) -> None:
    raise KeyboardInterrupt if number == signal.SIGINT else _Terminated(number)


class _LazyGroup(click.Group):
    def invoke(self, ctx: click.Context) -> object:
        try:
            with one_command():
                return super().invoke(ctx)
        except _Terminated as end:
            # The drafts are removed by now. The status must still show the signal.
            signal.signal(end.args[0], signal.SIG_DFL)
            signal.raise_signal(end.args[0])
            raise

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
        examples = COMMANDS[cmd_name].examples
        # click does not wrap a paragraph that starts with \b.
        command.epilog = "\n  ".join([f"\b\nExample{'s' * (len(examples) > 1)}:", *examples])
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in COMMANDS and not args[0].startswith("-") and not ctx.resilient_parsing:
            ctx.fail(f"No such command '{args[0]}'.{_suggestion(args[0])}")
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, COMMANDS))
        for job, entries in JOBS.items():
            with formatter.section(job):
                formatter.write_dl([(name.ljust(width), e.summary) for name, e in entries.items()])

    def shell_complete(self, ctx: click.Context, incomplete: str) -> list[CompletionItem]:
        """From the table, since click would import every command to read its summary."""
        names = [name for name in COMMANDS if name.startswith(incomplete)]
        commands = [CompletionItem(name, help=COMMANDS[name].summary) for name in names]
        return [*commands, *click.Command.shell_complete(self, ctx, incomplete)]


def _suggestion(word: str) -> str:
    """The commands that start with a word, else the nearest, else those whose summary has it."""
    word = word.lower()
    names = (
        [name for name in COMMANDS if word and name.startswith(word)]
        or difflib.get_close_matches(word, COMMANDS, n=1, cutoff=0.7)
        or [name for name, e in COMMANDS.items() if len(word) > 3 and word in e.summary.lower()]
    )
    return f" Did you mean {' or '.join(map(repr, names[:3]))}?" if names else ""


@click.group(
    cls=_LazyGroup, epilog=_EPILOG, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(package_name="starloop")
def starloop() -> None:
    """A streaming flight-software emulator for spacecraft attitude determination (ADCS)."""
    importlib.import_module("starloop.bus.log").forget_warnings()


def main() -> None:
    # The matrices here are tiny, and idle BLAS threads would only compete with the loop.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    spell_what_cannot_be_encoded()
    on_stop_signal(_interrupt)
    try:
        starloop(prog_name="starloop")
    except (InputError, RunError, OSError) as error:
        click.echo(f"error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)


if __name__ == "__main__":
    main()
