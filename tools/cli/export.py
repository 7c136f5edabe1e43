"""`starloop export`."""

import math
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Final

import click

from starloop.bus.errors import InputError
from starloop.tools.cli import options

_FORMATS: Final = ("csv", "tsv", "jsonl", "parquet", "aem", "a", "mcap")


def _plain_text(_: click.Context, __: click.Parameter, text: str) -> str:
    if not re.fullmatch(r"[!-~][ -~]{0,199}", text):
        raise click.BadParameter("an AEM holds 1 to 200 printable ASCII characters here")
    return text


@click.command()
@options.recording
@click.option(
    "--topic",
    "patterns",
    multiple=True,
    metavar="T",
    help="The topic [attitude, or the only one]; for .mcap any number of them [all].",
)
@options.out("The file to write; its extension gives the format.", required=True)
@click.option("--format", "form", type=click.Choice(_FORMATS), help="In place of the extension.")
@click.option("--object-name", default="UNKNOWN", callback=_plain_text, help="For an AEM.")
@click.option("--object-id", default="UNKNOWN", callback=_plain_text, help="For an AEM.")
@options.duration
@options.force
@options.as_json
def command(
    path: Path,
    patterns: tuple[str, ...],
    out: Path,
    form: str | None,
    object_name: str,
    object_id: str,
    duration: float | None,
    force: bool,
    as_json: bool,
) -> None:
    """Convert a recording or one of its topics.

    Any topic goes to .csv, .tsv, .jsonl or .parquet; an attitude also to .aem (CCSDS) or .a (STK);
    and the whole recording to .mcap with JSON messages, for Foxglove.
    """
    from starloop.bus.output import replacing
    from starloop.bus.recording import Recording
    from starloop.tools.files.exporting import ephemeris, json_files, tables
    from starloop.tools.files.exporting.selection import Selection
    from starloop.tools.files.recordings.topics import choose_topics
    from starloop.tools.progress import progress

    form = form or out.suffix[1:].lower().replace("ndjson", "jsonl")
    if form not in _FORMATS:
        known = ", ".join(f".{name}" for name in _FORMATS)
        raise InputError(f"{out}: the extension is not one of {known}; change it or use --format")
    recording = Recording(path)
    topics = recording.topics
    if patterns or (form != "mcap" and len(topics) != 1):
        if not (patterns or "attitude" in topics):
            raise InputError(
                f"{path}: has no topic 'attitude', which `starloop replay --estimate` makes; or "
                f"give --topic with one of {', '.join(topics)}"
            )
        topics = choose_topics(patterns or ["attitude"], topics)
    if topics[1:] and form != "mcap":
        raise InputError(
            f"--topic: a .{form} file holds one topic; choose from {', '.join(topics)}"
        )
    writers: dict[str, Callable[[Selection, Path], int]] = {
        "csv": tables.write_csv,
        "tsv": partial(tables.write_csv, separator="\t"),
        "jsonl": json_files.write_jsonl,
        "parquet": tables.write_parquet,
        "aem": partial(ephemeris.write_aem, object_name=object_name, object_id=object_id),
        "a": ephemeris.write_stk,
        "mcap": json_files.write_json_mcap,
    }
    with replacing(out) as draft, progress(f"writing {out.name}") as done:
        count = writers[form](Selection(recording, topics, duration or math.inf, done), draft)
    if as_json:
        options.print_json({"out": out, "format": form, "topics": topics, "messages": count})
    else:
        what = topics[0] if len(topics) == 1 else f"{len(topics)} topics"
        click.echo(f"{out}: {count} messages of {what}")
