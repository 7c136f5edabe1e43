"""What programs written against a release rely on is still there.

data/surface1.txt is what this file printed when the first release ran it, and surface2.txt has the
further lines of the second. Never edit or remake them.
"""

import dataclasses
import functools
import inspect
import json
import subprocess
import sys
import tempfile
import typing
from pathlib import Path

import click
from manual import declared, undocumented

from starloop.bus.messages import KINDS
from starloop.fsw.devices.faults import Fault
from starloop.fsw.scenario import load_scenario, shipped_scenarios
from starloop.fsw.scenario.checks import Check
from starloop.fsw.scenario.data import DataFile
from starloop.fsw.scenario.model import Estimator
from starloop.fsw.scenario.world import World
from starloop.tools import api
from starloop.tools.cli.command_table import COMMANDS
from starloop.tools.cli.main import starloop

DATA = Path(__file__).parent / "data"
# The keys of these maps depend on what happened in a run.
TALLIES = ("events", "outcomes")


def command_line():
    for name in COMMANDS:
        yield name
        parameters = starloop.get_command(click.Context(starloop), name).params
        arguments = [p for p in parameters if isinstance(p, click.Argument)]
        yield from (f"{name} argument {number}" for number in range(len(arguments)))
        for option in (p for p in parameters if isinstance(p, click.Option)):
            shape = "" if option.is_flag else " VALUE" + " ..." * option.multiple
            for word in (*option.opts, *option.secondary_opts):
                yield f"{name} {word}{shape}"
                yield from (f"{name} {word} {c}" for c in getattr(option.type, "choices", ()))


def python_names():
    def signature(name, function):
        for place, p in enumerate(inspect.signature(function).parameters.values()):
            yield f"{name}({p.name})"
            if p.kind < p.KEYWORD_ONLY:
                yield f"{name}({p.name}) at {place}"
            if p.default is not p.empty:
                yield f"{name}({p.name}) is optional"

    for name in api.__all__:
        yield name
        thing = getattr(api, name)
        if inspect.isclass(thing) and issubclass(thing, Exception):
            continue
        yield from signature(name, thing)
        if dataclasses.is_dataclass(thing):
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(thing))
        if thing is api.Run:
            for member, value in inspect.getmembers(thing):
                if member[0] != "_":
                    yield f"{name}.{member}"
                    yield from signature(f"{name}.{member}", value) if callable(value) else ()


def topics():
    for kind in KINDS.values():
        topic = kind.name + "/NAME" * kind.named
        yield from [f"{topic} is inbound"] * kind.inbound
        for field in kind.fields.values():
            yield f"{topic} {field.name} {field.type}[{field.size}] {field.unit}".strip()
            yield from (f"{topic} {field.name} {choice}" for choice in field.choices)
    yield from (f"event {name}" for events in declared("events").values() for name in events)


def keys(value, path):
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from () if key in TALLIES else keys(item, f"{path}.{key}")
    elif isinstance(value, list | tuple):
        for item in value:
            yield from keys(item, f"{path}[{item['mode']}]" if is_segment(item) else f"{path}[]")


def is_segment(item):
    return isinstance(item, dict) and "mode" in item


def scenario_keys():
    segments = (f'{{mode="{mode}", duration_s=200}}' for mode in ("hold", "nadir", "spin", "slew"))
    settings = [f"sensors.{kind}.type={kind}" for kind in ("star", "sun", "mag")]
    settings += [f"world.profile=[{', '.join(segments)}]", "data.gyro.decimal='.'"]
    yield from keys(load_scenario(str(DATA / "format1.toml"), settings).model_dump(), "scenario")
    settings = ["sensors.pd.type=photodiodes", "sensors.st.type=tracker", "sensors.st.camera={}"]
    settings += ["sensors.st.correlated=[{sigma_arcsec=1, tau_s=1}]", "estimator.gyro=''"]
    settings += ["world.drag={area_m2=1, centre_m=[0, 0, 0]}"]
    yield from keys(load_scenario("cubesat_control", settings).model_dump(), "scenario")
    yield from (f"shipped {name}" for name in shipped_scenarios())
    yield from (f"fault {kind}" for kind in Fault.registry)
    for table in (Check, Estimator, World, DataFile):
        for key, field in table.model_fields.items():
            yield from (f"{table.__name__}.{key} = {v}" for v in choices(field.annotation))


def choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return typing.get_args(annotation)
    return [choice for inner in typing.get_args(annotation) for choice in choices(inner)]


def json_results():
    scenario, log = DATA / "format1.toml", DATA / "format1.mcap"
    ports = "--telemetry", "tcp://127.0.0.1:*", "--inbound", "tcp://127.0.0.1:*"
    with tempfile.TemporaryDirectory() as folder:
        for words in (
            ["run", scenario, "--speed", "max", "--out", "run.mcap", *ports],
            ["simulate", scenario],
            ["campaign", scenario, "--runs", 2, "--workers", 1],
            ["compare", "demo", "--seeds", 1, "--duration", 2],
            ["replay", log, "--estimate", "--check", "--speed", "max", "--out", "r.mcap", *ports],
            ["export", log, "--topic", "tracker/st2", "--out", "st2.csv"],
            ["import", scenario, "--data", "st2=st2.csv", "--out", "imported.mcap"],
            ["info", log],
            ["diff", log, log],
            ["recover", log, "--out", "whole.mcap"],
            ["smooth", log, "--out", "smoothed.mcap"],
            ["precision", log],
            ["align", log],
            ["report", log, "--out", "report.html"],
            ["xtce", "--out", "starloop.xml"],
            ["new", "new.toml"],
            ["frames", "camera", "--duration", 0.1, "--out", "frames"],
            ["keygen", "rig"],
            ["scenarios", "demo"],
        ):
            command = [sys.executable, "-m", "starloop.tools.cli.main", *map(str, words), "--json"]
            done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
            assert done.stdout, done.stderr
            yield from keys(json.loads(done.stdout), words[0])


PARTS = command_line, python_names, topics, scenario_keys, json_results


@functools.cache
def lines(part):
    return {f"{part.__name__}: {line}" for line in part()}


def missing(part):
    released = "".join(
        p.read_text(encoding="utf-8") for p in DATA.glob("surface*.txt")
    ).splitlines()
    promised = {line for line in released if line.startswith(f"{part.__name__}: ")}
    assert len(promised) > 100
    return sorted(promised - lines(part))


def test_names_of_the_releases():
    assert [line for part in PARTS[:-1] for line in missing(part)] == []


def test_json_results_of_the_releases_and_of_the_manual():
    assert missing(json_results) == []
    assert undocumented(line.partition(": ")[2] for line in lines(json_results)) == []


if __name__ == "__main__":
    print(*(line for part in PARTS for line in sorted(lines(part))), sep="\n")
