"""`starloop echo`."""

import contextlib
import difflib
import json
import math
import time
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import filterfalse
from pathlib import Path
from typing import Any, Final, NoReturn

import click

from starloop.bus.client import Client
from starloop.bus.codec import unpack
from starloop.bus.errors import InputError, suggest
from starloop.bus.log import log
from starloop.bus.messages import KINDS, Message, declare_recorded_sensors
from starloop.bus.security import ClientKeys
from starloop.fsw.devices import plugins
from starloop.tools.analysis.scoring.summary import figure, printable, table
from starloop.tools.cli import options
from starloop.tools.files.recordings.topics import names_topic

_TABLE_PERIOD_S: Final = 2.0
# A name that is this like a known one is refused without waiting for a run.
_MISSPELT: Final = 0.8


@dataclass
class _Count:
    first: Message
    last: Message
    messages: int = 1
    lost: int = 0

    def add(self, message: Message) -> None:
        self.lost += max(message["seq"] - self.last["seq"] - 1, 0)
        self.last, self.messages = message, self.messages + 1

    def summary(self) -> dict[str, Any]:
        span_s = self.last["t"] - self.first["t"]
        rate_hz = (self.messages - 1) / span_s if span_s > 0 else None
        return {"messages": self.messages, "rate_hz": rate_hz, "lost": self.lost, "last": self.last}


@click.command()
@click.argument("patterns", metavar="[TOPIC]...", nargs=-1)
@click.option("--topic", "more", multiple=True, hidden=True)
@click.option("--rates", is_flag=True, help="Print the rates of these topics, not their messages.")
@click.option("--count", type=click.IntRange(1), metavar="N", help="End after N messages.")
@options.wall_duration
@options.telemetry
@options.client_keys
@options.as_json
def command(
    patterns: tuple[str, ...],
    more: tuple[str, ...],
    rates: bool,
    count: int | None,
    duration: float | None,
    telemetry: str | None,
    key: Path | None,
    server_key: Path | None,
    as_json: bool,
) -> None:
    """Print the messages of some topics, or with none the rate of every topic.

    A TOPIC is a name, a family such as `tracker`, or a pattern such as `tracker/st*`.
    Rates are per second of the run's time. It ends when the run does.
    """
    patterns += more
    prefixes = [_prefix(pattern) for pattern in patterns] or [""]
    # These may be a plug-in's, which the run's scenario will tell.
    doubtful = [pattern for pattern in patterns if not _is_known(pattern)]
    for pattern in doubtful:
        if difflib.get_close_matches(pattern.partition("/")[0], KINDS, cutoff=_MISSPELT):
            _refuse(pattern)
    prefixes += ["scenario"] * bool(doubtful)
    rates, left = rates or not patterns, count or math.inf
    counts: dict[str, _Count] = {}
    stop, began = options.stop_on_signals(), time.monotonic()
    end, table_at = began + (duration or math.inf), began + _TABLE_PERIOD_S
    client = Client(telemetry, None, ClientKeys(key, server_key), prefixes, publishes=False)
    with contextlib.closing(client):
        while left and time.monotonic() < end and not (stop.is_set() or client.ended):
            received = client.receive()
            if doubtful and received and received[0] == "scenario":
                declare_recorded_sensors(unpack(received[1])["json"])
                for pattern in filterfalse(_is_known, doubtful):
                    _refuse(pattern)
            if received and _matches(received[0], patterns):
                topic, message, left = received[0], unpack(received[1]), left - 1
                if topic in counts:
                    counts[topic].add(message)
                else:
                    counts[topic] = _Count(message, message)
                if not (rates or as_json):
                    click.echo(f"{printable(topic)} {json.dumps(message, default=repr)}")
            if time.monotonic() >= table_at:
                table_at += _TABLE_PERIOD_S if counts else 5 * _TABLE_PERIOD_S
                if not counts:
                    log.info(f"waiting for messages from {client.telemetry}")
                elif rates and not as_json:
                    click.echo(_table(counts) + "\n")
    if not (client.hears or counts or stop.is_set()):
        raise client.silence(client.telemetry, round(time.monotonic() - began, 1))
    if as_json:
        options.print_json({"topics": {t: counts[t].summary() for t in sorted(counts)}})
    else:
        click.echo(_table(counts), err=not rates)


def _prefix(pattern: str) -> str:
    """What to subscribe to: the part before any wildcard."""
    prefix = pattern.rstrip("/")
    for wildcard in "*?[":
        prefix = prefix.partition(wildcard)[0]
    return prefix


def _is_known(pattern: str) -> bool:
    def is_in_the_table() -> bool:
        return any(fnmatchcase(name, pattern.partition("/")[0]) for name in KINDS)

    if not is_in_the_table():
        plugins.load_installed()
    return is_in_the_table()


def _refuse(pattern: str) -> NoReturn:
    hint = suggest(pattern.partition("/")[0], KINDS)
    raise InputError(f"{pattern}: no such topic (for a plug-in's, give --plugin); {hint}")


def _matches(topic: str, patterns: tuple[str, ...]) -> bool:
    return not patterns or any(names_topic(pattern, topic) for pattern in patterns)


def _table(counts: dict[str, _Count]) -> str:
    rows = [
        [topic, str(count.messages), figure(count.summary()["rate_hz"], " Hz"), str(count.lost)]
        for topic, count in sorted(counts.items())
    ]
    return table(["Topic", "Messages", "Rate", "Lost"], rows)
