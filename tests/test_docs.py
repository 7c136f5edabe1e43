"""The manual against the product."""

import re
import runpy
import shlex
import subprocess
import sys

import click
import pytest
from harness import ROOT
from manual import DOCS, declared, json_keys, undocumented

from starloop.fsw.estimator.io.events import _ALARMS
from starloop.tools.cli.command_table import COMMANDS
from starloop.tools.cli.main import starloop
from starloop.tools.links.bridge import Bridge
from starloop.tools.links.device.device import Device
from starloop.tools.links.nasa42 import Nasa42

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]


def text_of(page):
    return page.read_text(encoding="utf-8")


def test_the_generated_pages_are_current():
    for page, content in runpy.run_path(str(ROOT / "docs/generate.py"))["pages"]().items():
        assert text_of(page) == content, "run `make docs`"


def test_the_index_lists_every_page():
    index = text_of(DOCS / "README.md")
    names = [page.relative_to(DOCS).as_posix() for page in DOCS.glob("*/*.md")]
    assert len(names) > 30 and [name for name in names if f"({name})" not in index] == []


def test_the_reference_has_every_event_in_the_source():
    found = {"fault_started", "fault_ended", *(alarm[0] for alarm in _ALARMS.values())}
    for path in [*(ROOT / "fsw").rglob("*.py"), ROOT / "bus/server.py"]:
        pattern = r'"(\w+)",\s+(?:"level": )?"(?:info|warning|error)"'
        found |= set(re.findall(pattern, text_of(path)))
    assert {name for events in declared("events").values() for name in events} == found


def test_the_reference_has_the_json_keys_of_every_command():
    """Those that a command prints are compared in test_public_surface.py and test_tutorial.py."""
    assert {key.partition(".")[0] for key in json_keys()} == set(COMMANDS)
    links = {"bridge": Bridge, "device": Device, "nasa42": Nasa42}
    assert {f"{name}.{c}" for name, link in links.items() for c in link.COUNTS} <= json_keys()
    known, unknown = "info.topics.attitude.rate_hz", ["info.colour", "info.topics.attitude.colour"]
    assert undocumented([known, "info.scenario.seed", *unknown]) == unknown


def test_the_site_builds_with_search_and_equations_and_needs_no_network(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "bias instability" in text_of(tmp_path / "search/search_index.json")
    equations = text_of(tmp_path / "explanation/equations.html")
    written = text_of(DOCS / "explanation/equations.md").count("$$") // 2
    assert equations.count('display="block"') == written > 10
    assert not set("$\\") & set(equations.partition('role="main"')[2].partition("<footer")[0])
    for page in tmp_path.rglob("*.html"):
        assert not re.search(r'<(script|link|img)[^>]*="(https?:)?//', text_of(page)), page


def test_the_check_of_the_conventions_holds():
    exec(re.search(r"```python\n(.*?)```", text_of(DOCS / "explanation/conventions.md"), re.S)[1])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_example_commands_have_only_options_that_exist(page):
    text = text_of(page).replace("\\\n", " ")
    for line in re.findall(r"(?:^ *|`|bin/)starloop ([a-z][^`|&#\n]*)", text, re.MULTILINE):
        name, *words = shlex.split(line)
        context = click.Context(starloop)
        command = starloop.get_command(context, name)
        assert command, line
        known = {o for p in command.get_params(context) for o in (*p.opts, *p.secondary_opts)}
        assert {word.partition("=")[0] for word in words if word[:2] == "--"} <= known | {
            "--help"
        }, line
