"""A page and its parts. Each part takes plain text, and only `Html` is markup."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib import resources
from importlib.metadata import version
from pathlib import Path
from typing import Final, NewType

from starloop.tools.analysis.pages.chart import Chart
from starloop.tools.analysis.scoring.summary import printable

Html = NewType("Html", str)

# The page can reach no network. plotly.js needs images to save a chart as one.
_POLICY: Final = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
)


def write_page(
    path: Path,
    title: str,
    subtitle: str,
    opening: Sequence[Html],
    sections: Mapping[str, Sequence[Html]],
) -> None:
    from plotly.offline import get_plotlyjs

    links, bodies = [], []
    for number, (heading, blocks) in enumerate(sections.items(), 1):
        links.append(f'<a href="#section-{number}">{_text(heading)}</a>')
        content = "\n".join([_tag("h2", heading), *blocks])
        bodies.append(f'<section id="section-{number}">{content}</section>')
    lines = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"{_tag('title', title)}<style>{_asset('page.css')}</style></head><body>",
        f"<header>{_tag('h1', title)}{_tag('p', subtitle)}</header>",
        f"<nav>{''.join(links)}</nav><main>",
        f'<section id="summary">{"".join(opening)}</section>',
        *bodies,
        f"</main>{_tag('footer', 'Starloop ' + version('starloop'))}",
        f"<script>{get_plotlyjs()}</script>",
        f"<script>{_asset('page.js')}</script></body></html>",
    ]
    path.write_text("\n".join(lines), encoding="utf-8")


def paragraph(text: str) -> Html:
    """A command in backticks is set as code."""
    return Html(f"<p>{_with_code(text)}</p>")


def command(text: str) -> Html:
    return _tag("pre", text)


def tiles(figures: Iterable[tuple[str, str, str]]) -> Html:
    """Headline figures: a label, a value and a remark each."""
    items = (
        f"<div>{_tag('dt', label)}{_tag('dd', value)}{_tag('dd', remark)}</div>"
        for label, value, remark in figures
    )
    return Html(f"<dl>{''.join(items)}</dl>")


def warnings(texts: Iterable[str]) -> Html:
    items = "".join(f"<li>{_with_code(text)}</li>" for text in texts)
    return Html(f'<ul class="warnings">{items}</ul>' if items else "")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    head = "".join(_tag("th", cell) for cell in header)
    body = "\n".join(f"<tr>{''.join(_tag('td', cell) for cell in row)}</tr>" for row in rows)
    return Html(f'<div class="table"><table><thead><tr>{head}</tr></thead>{body}</table></div>')


def charts(*plots: Chart) -> Html:
    """Side by side, as far as the window allows."""
    figures = []
    for chart in plots:
        data = json.dumps(chart.figure(), allow_nan=False).replace("<", "\\u003c")
        figures.append(
            f'<figure class="{"wide" * chart.wide}">{_tag("figcaption", chart.title)}<div></div>'
            f'<script type="application/json">{data}</script></figure>'
        )
    return Html(f'<div class="charts">{"".join(figures)}</div>')


def _tag(name: str, text: str) -> Html:
    return Html(f"<{name}>{_text(text)}</{name}>")


def _with_code(text: str) -> str:
    return re.sub(r"`(starloop [^`]*)`", r"<code>\1</code>", _text(text))


def _text(text: str) -> str:
    return escape(printable(text))


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
