"""The help, the suggestions, shell completion and `starloop new`."""

import json
import os
import re
import shlex
import subprocess
import tomllib

import click
import pytest
from click.testing import CliRunner
from harness import ROOT, STARLOOP
from harness import starloop as run

from starloop.fsw.devices.sensor import Sensor
from starloop.fsw.scenario import parse_scenario
from starloop.fsw.scenario.template import commented_scenario
from starloop.tools.cli.command_table import COMMANDS, JOBS
from starloop.tools.cli.main import starloop


def test_the_help_lists_each_command_under_its_job():
    text = CliRunner().invoke(starloop, ["--help"]).output
    sections = dict(re.findall(r"^(\S.*):\n((?:  .*\n)+)", text, re.MULTILINE))
    for job, entries in JOBS.items():
        assert re.findall(r"^  (\w+)", sections[job], re.MULTILINE) == list(entries)


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_has_examples_that_parse(name):
    text = CliRunner().invoke(starloop, [name, "--help"]).output
    assert COMMANDS[name].examples
    for example in COMMANDS[name].examples:
        assert f" {example}\n" in text
        _, named, *words = shlex.split(example)
        assert named == name
        starloop.get_command(click.Context(starloop), name).make_context(name, words)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("simualte", "simulate"), ("sim", "simulate"), ("Report", "report"), ("calibrate", "fit")],
)
def test_a_mistyped_command_gets_a_suggestion(typed, meant):
    result = CliRunner().invoke(starloop, [typed])
    assert result.exit_code == 2 and f"Did you mean '{meant}'?" in result.output


def test_nonsense_gets_none():
    result = CliRunner().invoke(starloop, ["xyzzy"])
    assert result.exit_code == 2 and "Did you mean" not in result.output


def test_bash_completes_commands_options_and_scenarios(tmp_path):
    program = tmp_path / "starloop"
    program.write_text(f'#!/bin/sh\nexec {shlex.join(STARLOOP)} "$@"\n')
    program.chmod(0o755)
    (tmp_path / "cubic.toml").touch()
    (tmp_path / "plugin.py").write_text("open('ran', 'w')")
    script = """
        eval "$(_STARLOOP_COMPLETE=bash_source starloop)"
        tab() {
            COMP_WORDS=(starloop "$@") COMP_CWORD=$# COMPREPLY=()
            _starloop_completion starloop
            echo "${COMPREPLY[*]}"
        }
        tab rep; tab simulate --plugin plugin.py --du; tab run cub
    """
    environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.stdout.splitlines() == [
        "replay report",
        "--duration",
        "cubesat cubesat_control cubic.toml",
    ], done.stderr
    assert not (tmp_path / "ran").exists()


def test_a_new_scenario_runs_and_is_not_overwritten(tmp_path):
    run("new", cwd=tmp_path)
    result = json.loads(
        run("simulate", "scenario.toml", "--duration", 20, "--json", cwd=tmp_path).stdout
    )
    assert result["attitude_error_rms_arcsec"] < 5 and not result["warnings"]
    assert "--force" in run("new", cwd=tmp_path, status=2).stderr


@pytest.mark.parametrize("kind", list(Sensor.registry))
def test_what_is_commented_out_is_valid_too(kind):
    sensor = Sensor.registry[kind]
    text = commented_scenario({"sun": Sensor.registry["sun"], "a": sensor, "b": sensor})
    scenario = parse_scenario(tomllib.loads(re.sub(r"(?m)^# (?=\[|\w+ = )", "", text)))
    assert scenario.orbit and scenario.faults and scenario.checks
    assert scenario.sensors["a"].mount != scenario.sensors["b"].mount


def test_new_knows_plugins_and_refuses_what_it_does_not(tmp_path):
    plugin = ROOT / "docs/examples/horizon.py"
    run("new", "a.toml", "--plugin", plugin, "--sensor", "horizon", cwd=tmp_path)
    assert 'type = "horizon"' in (tmp_path / "a.toml").read_text(encoding="utf-8")
    refusal = run("new", "--sensor", "traker", cwd=tmp_path, status=2).stderr
    assert "did you mean 'tracker'" in refusal and not (tmp_path / "scenario.toml").exists()
