"""MkDocs hooks: the navigation from the index, GitHub's anchors, and equations as MathML."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from pymdownx.slugs import slugify

_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_config(config: MkDocsConfig) -> None:
    index = Path(config.docs_dir, "README.md").read_text(encoding="utf-8")
    config.nav = [{"Contents": "README.md"}]
    for section in index.split("\n## ")[1:]:
        pages = re.findall(r"^\| \[(.*?)\]\((.*?)\)", section, re.MULTILINE)
        config.nav.append({section.partition("\n")[0]: [{title: path} for title, path in pages]})
    config.mdx_configs["toc"]["slugify"] = slugify(case="lower")


def on_page_content(content: str, **_: object) -> str:
    """Browsers draw MathML themselves, so the equations need no JavaScript."""

    def mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return _EQUATION.sub(mathml, content)
