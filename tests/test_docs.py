"""The manual against the product."""

import re
import runpy
import shlex

import click
import pytest
from harness import ROOT

from starloop.tools.cli.command_table import COMMANDS
from starloop.tools.cli.main import starloop

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def text_of(page):
    return page.read_text(encoding="utf-8")


def test_the_generated_pages_are_current():
    for page, content in runpy.run_path(str(ROOT / "docs/generate.py"))["pages"]().items():
        assert text_of(page) == content, "run `make docs`"


def test_the_readme_lists_every_page_and_the_manual_every_command():
    assert [p.name for p in PAGES[1:] if f"/{p.name})" not in text_of(PAGES[0])] == []
    manual = "".join(map(text_of, PAGES))
    assert [name for name in COMMANDS if f"starloop {name}" not in manual] == []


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
