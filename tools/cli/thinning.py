"""The options that leave messages out of a recording."""

import re
from collections.abc import Collection
from pathlib import Path

import click

from starloop.bus.errors import InputError, suggest
from starloop.bus.log import log
from starloop.bus.messages import KINDS
from starloop.bus.recording.thinning import Thinning, one_in
from starloop.fsw.scenario import Scenario
from starloop.tools.cli.options import Function


def thinning_options(function: Function) -> Function:
    omit = click.option(
        "--omit", multiple=True, metavar="T", help="Leave this topic or family out of --out."
    )
    thin = click.option(
        "--thin", multiple=True, metavar="T=N", help="Record one in N of its messages."
    )
    return omit(thin(function))


def choose_thinning(
    omit: Collection[str], thin: Collection[str], out: Path | None, scenario: Scenario
) -> Thinning:
    if (omit or thin) and not out:
        raise InputError("--omit and --thin need --out")
    thinning = {_known(name, "--omit", scenario): 0 for given in omit for name in given.split(",")}
    for given in thin:
        names, _, every = given.rpartition("=")
        if not (names and re.fullmatch(r"[1-9][0-9]{0,8}", every)):
            raise InputError(f"--thin {given}: expected a topic and a count, as in attitude=10")
        thinning |= {_known(name, "--thin", scenario): int(every) for name in names.split(",")}
    if one_in(thinning, "consumed") > 1:
        raise InputError("--thin consumed: a replay needs all of it or none; use --omit consumed")
    inputs = [*map(scenario.topic, scenario.sensors), "command", "consumed"]
    if lacking := [topic for topic in inputs if one_in(thinning, topic) != 1]:
        log.warning(f"without all of {', '.join(lacking)}, a replay of {out} may not be exact")
    return thinning


def _known(topic: str, option: str, scenario: Scenario) -> str:
    family, _, name = topic.partition("/")
    topics = [*KINDS, *map(scenario.topic, scenario.sensors)]
    if (kind := KINDS.get(family)) and kind.named and not kind.measures:
        # Only the names of processes and of external parts are not those of sensors.
        free = kind.inbound or not kind.reproducible
        topics += [f"{family}/{each}" for each in ([name] if free and name else scenario.sensors)]
    if topic not in topics:
        raise InputError(f"{option} {topic}: no such topic; {suggest(topic, topics)}")
    return topic
