"""The cells of one line of text."""

import csv
import re
from typing import Final

from starloop.tools.files.reading.dates import is_date, is_stamp
from starloop.tools.files.reading.lists import list_parts
from starloop.tools.files.reading.numbers import is_number
from starloop.tools.files.reading.table import (
    Row,
)
from starloop.tools.files.reading.units import parse_unit

COMMENT: Final = re.compile(r'\s*(?:#(?![A-Z/]+0?[!?,;\t]|#+[,;\t])|%|//|```|"#)[#%\s]*')
_TOKEN: Final = re.compile(r'"[^"]{0,200}"|\[[^\]]{0,40}\]|\([^)]{0,40}\)|\S+')
_CLOCK: Final = re.compile(r"\d\d?:\d\d\S*")
_SUFFIX: Final = re.compile(r"[ap]m|utc|gmt|gps|tai|tt|z", re.I)
_BRACKETS: Final = re.compile(
    r'"[^"]*+"|(\[[-+\d\s.,;eE\[\]]{5,600}\]|\((?=[^)]*,[^)]*,)[-+\d\s.,eE]{5,600}\))'
)


def bracketed(line: str) -> str:
    """With quotes around each list of numbers that has none, so that it stays one cell."""
    if ("[" not in line and "(" not in line) or len(line) > 10_000:
        return line
    return _BRACKETS.sub(lambda m: f'"{m[1]}"' if m[1] and list_parts(m[1]) else m[0], line)


def data_cells(row: Row) -> int:
    """A list counts with all its numbers."""
    return sum(len(list_parts(c)) or is_number(c) or is_stamp(c) or is_date(c) for c in row[:40])


def split(line: str, separator: str) -> Row:
    if separator == " ":
        return split_spaced(line)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def split_spaced(line: str) -> Row:
    """Split at white space, but keep a date with its clock time and a number with its unit."""
    cells: Row = []
    for token in _TOKEN.findall(line):
        if cells and token[-1] not in "0123456789" and token[0] not in "+-0123456789":
            if cells[-1][-1:].isdigit() and (parse_unit(token) or _SUFFIX.fullmatch(token)):
                cells[-1] += f" {token}"
                continue
        elif cells and _CLOCK.fullmatch(token):
            words = 3 if len(cells) >= 3 and is_date(" ".join(cells[-3:])) else 1
            cells[-words:] = [" ".join([*cells[-words:], token])]
            continue
        cells.append(token.strip('"'))
    return cells


def split_spaced_header(line: str, width: int) -> Row:
    cells: Row = []
    for token in _TOKEN.findall(line):
        if cells and token[0] in "[(" and cells[-1][0] not in "[(":
            cells[-1] += f" {token}"
        else:
            cells.append(token.strip('"') or " ")
    dates = [at for at, cell in enumerate(cells[:-1]) if "date" in cell.lower()]
    if dates and len(cells) == width + 1:
        cells[dates[0] : dates[0] + 2] = [" ".join(cells[dates[0] : dates[0] + 2])]
    wide = re.split(r"\s{2,}|\t", line.strip())
    return wide if len(cells) != width == len(wide) else cells
