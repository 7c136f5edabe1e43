"""How a table of text splits into cells, and where its header and its data are."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise
from typing import Final

from starloop.tools.files.reading.dates import is_date, is_stamp
from starloop.tools.files.reading.input_file import MAX_LINE_CHARS
from starloop.tools.files.reading.lists import list_parts
from starloop.tools.files.reading.names import find_groups, parse_name
from starloop.tools.files.reading.numbers import is_number
from starloop.tools.files.reading.table import (
    MAX_COLUMNS,
    SAMPLE_ROWS,
)
from starloop.tools.files.reading.units import parse_unit
from starloop.tools.files.report import Report, quoted

_PLAIN_NUMBER: Final = re.compile(r"-?[0-9]{1,30}(?:\.[0-9]*)?(?:[eE][+-]?[0-9]{1,3})?")
_SETTING: Final = re.compile(r"\w:\s|=")
COMMENT: Final = re.compile(r'\s*(?:#(?![A-Z/]+0?[!?,;\t]|#+[,;\t])|%|//|```|"#)[#%\s]*')
_TOKEN: Final = re.compile(r'"[^"]{0,200}"|\[[^\]]{0,40}\]|\([^)]{0,40}\)|\S+')
_CLOCK: Final = re.compile(r"\d\d?:\d\d\S*")
_SUFFIX: Final = re.compile(r"[ap]m|utc|gmt|gps|tai|tt|z", re.I)
_BRACKETS: Final = re.compile(
    r'"[^"]*+"|(\[[-+\d\s.,;eE\[\]]{5,600}\]|\((?=[^)]*,[^)]*,)[-+\d\s.,eE]{5,600}\))'
)

Row = list[str]


def find_separators(
    head: list[str], separators: Iterable[str], report: Report
) -> list[tuple[str, dict[int, Row]]]:
    """The separators that give rows of data, the likeliest first, with those rows by index."""
    # The narrower tables are a cosine sensor's and a file of times.
    for numbers, width in ((3, 3), (2, 3), (2, 2), (1, 1)):
        found = {separator: _sample(head, separator, numbers, width) for separator in separators}
        if most := max(map(len, found.values())):
            return [(separator, rows) for separator, rows in found.items() if len(rows) > most / 2]
    if len(head[-1]) > MAX_LINE_CHARS // 8:
        raise report.error("is too long to be a row of a table", len(head))
    shown = [(n, line) for n, line in enumerate(head, 1) if line.strip()][:2] or [(1, "")]
    raise report.error(
        "has no rows of data, with a time and numbers, and is not JSON, a CCSDS AEM or an STK "
        f"attitude file; line {shown[-1][0]} is {quoted(shown[-1][1])}"
    )


def _sample(head: list[str], separator: str, numbers: int, width: int) -> dict[int, Row]:
    """The first rows with that many numbers, by index, without those of any metadata."""
    rows: dict[int, Row] = {}
    # The header of `rows`, and a later line that may be the true one.
    header, heading = Row(), Row()
    for at, line in enumerate(head):
        comment = COMMENT.match(line)
        row = split(line[comment.end() :] if comment else line, separator)
        # A line that another separator splits is not one list.
        alone = len(row) == 1 and row[0][:1] not in "[("
        if alone and width > 1:
            continue
        unsplit = alone and list_parts(row[0])
        count = 0 if unsplit or (width == 1 and row[1:]) else data_cells(row)
        # A sensor may have nothing to say for all of the first rows.
        silent = count and numbers < 3 and sum(cell.lower() in ("", "nan") for cell in row) >= 3
        if not comment and (count >= numbers or silent) and max(len(row), count) >= width:
            if heading and (abs(len(row) - len(heading)) <= 1 or not rows):
                alike = sum(_shape(above) == _shape(row) for above in rows.values())
                if alike < 2 and not _is_series(header, rows):
                    header, rows = heading, {}
            rows[at], heading = row, []
            if len(rows) >= SAMPLE_ROWS and (data_cells(row[:1]) or _is_series(header, rows)):
                break
        elif len(row) >= max(width, 2) and not count and not _SETTING.search(line):
            heading = row if names_columns(row) else heading
    return rows


def _is_series(header: Row, rows: dict[int, Row]) -> bool:
    """Whether they are samples in time, and not a list of parameters that each begin a row."""
    firsts = {row[0] for row in rows.values()}
    labels = len(firsts) == len(rows) and not any(data_cells([cell]) for cell in firsts)
    names = [parse_name(index, cell) for index, cell in enumerate(header[:40])]
    samples = len(rows) > 1 or bool(find_groups(names))
    return samples and not labels and any(name.is_time for name in names)


def names_columns(row: Row) -> bool:
    names = [parse_name(index, cell) for index, cell in enumerate(row[:40])]
    return any(name.is_time for name in names) or bool(find_groups(names))


def _shape(row: Row) -> tuple[bool, ...]:
    return tuple(map(is_number, row))


class TextLayout:
    """Where the header and the data are, if cells are split at this separator."""

    def __init__(
        self, head: list[str], separator: str, rows: dict[int, Row], header_line: int | None
    ) -> None:
        self.separator, self.rows = separator, rows
        self.notes = ""
        self.width = Counter(map(len, rows.values())).most_common(1)[0][0]
        self.first = next(at for at, row in rows.items() if len(row) == self.width)
        self.plain = all(head[at].split() == row for at, row in rows.items())
        self.units: dict[int, str] = {}
        self.header_line, self.header = 0, [""] * self.width
        # Lines from the header down to the data that hold no data either.
        self.headings: set[int] = set()
        best, quoting = None, False
        for number, line in enumerate(head[: self.first], 1):
            comment = COMMENT.match(line)
            if comment and not line.lstrip().startswith('"'):
                line = line[comment.end() :]
            spaced = separator == " "
            row = split_spaced_header(line, self.width) if spaced else split(line, separator)
            cells = [cell.strip() for cell in row]
            if number != header_line and (data_cells(cells) or quoting):
                quoting ^= bool(self.header_line and line.count('"') % 2)
                continue
            self.headings.add(number)
            named = [parse_name(i, cell) for i, cell in enumerate(cells[:MAX_COLUMNS]) if cell]
            if _are_units(cells) and self.header_line:
                self.units = dict(enumerate(cells)) if self._fits(cells) else self.units
            elif number == header_line or (
                header_line is None and self._may_head(line, cells, bool(comment))
            ):
                timed = any(name.is_time for name in named)
                exact = len(cells) == self.width
                rank = (self._fits(cells), timed, exact, not comment, len(named))
                if best is None or rank >= best:
                    best, self.header_line, self.header, self.units = rank, number, cells, {}
        self.short = "" if self._fits(self.header) else self._unnamed_column()
        if self.short == "first":
            self.header = ["", *self.header]
        elif self.short:
            self.header = [*self.header, ""]
        self.fits = self._fits(self.header)

    @cached_property
    def time_names(self) -> set[str]:
        return {cell for cell in self.header if parse_name(0, cell).is_time}

    def _may_head(self, line: str, cells: Row, comment: bool) -> bool:
        """A line of a block of metadata is no header, though it may have as many words."""
        if sum(map(bool, cells)) < min(self.width, 3):
            return False
        if self.separator == " " and _SETTING.search(line) and not names_columns(cells[1:]):
            return False
        if self._fits(cells):
            return not (self.separator == " " and {"end", "header"} <= {c.lower() for c in cells})
        named = names_columns(cells) and not _SETTING.search(line)
        return named and len(cells) + 1 == self.width if comment else named or self.separator != " "

    def _unnamed_column(self) -> str:
        """Which column a header that is one name short leaves out, if the rows show it."""
        rows = [row for row in self.rows.values() if len(row) == self.width]
        if len(self.header) + 1 != self.width:
            return ""
        first, second = ([row[at].strip() for row in rows] for at in (0, 1))
        if self.separator == "," and not any("." in cell for row in rows for cell in row):
            return ""  # the one more cell may come of a decimal comma
        if not parse_name(0, self.header[0]).is_time:
            named_time = any(parse_name(0, cell).is_time for cell in self.header)
            return "first" if _counts_rows(first) or (_rises(first) and not named_time) else ""
        if _rises(second) and (_counts_rows(first) or not data_cells(first[:1])):
            return "first"  # R writes the rows' names so
        fractions = self.separator == "," and all(map(str.isdecimal, second))
        return (
            "last"
            if _rises(first) and not fractions and not is_stamp(f"{first[0]} {second[0]}")
            else ""
        )

    def _fits(self, header: Row) -> bool:
        """Whether the names line up with the cells. Empty cells at the end may be left out."""
        if self.separator == " " or len(header) == self.width:
            return len(header) == self.width
        if len(header) > self.width:
            return self.separator != "\t" or all(header[: self.width][1:])
        rows = (row for row in self.rows.values() if len(row) == self.width)
        named = len(header) - (header[-1:] == [""])
        return not any("".join(row[named:]).strip() for row in rows)

    def is_cut(self, row: Row, line: int) -> bool:
        """Whether a last row ends in a number that is clearly shorter than any above it."""
        above = [len(r[-1]) for at, r in self.rows.items() if at + 1 < line and len(r) == len(row)]
        short = len(above) >= 10 and len(row[-1]) < min(above) - 2
        return short and is_number(row[-1]) and row[-1].strip() != "0"

    def padded(self, row: Row) -> Row:
        return row + [""] * (len(self.header) - len(row))


def _counts_rows(cells: Row) -> bool:
    counts = ([cell == str(n) for n, cell in enumerate(cells, first)] for first in (0, 1))
    return max(map(sum, counts)) > 0.8 * len(cells)


def _rises(cells: Row) -> bool:
    """Whether they could be times, with a few bad ones among them."""
    numbers = [float(cell) for cell in cells if _PLAIN_NUMBER.fullmatch(cell)]
    rising = sum(a < b for a, b in pairwise(numbers)) + bool(numbers)
    return max(rising, sum(map(is_stamp, cells))) > 0.8 * len(cells)


def _are_units(cells: Row) -> bool:
    filled = [cell for cell in cells if cell]
    units = [cell for cell in filled if parse_unit(cell) or cell.strip("[]()") in ("-", "")]
    return bool(units) and len(units) >= len(filled) / 2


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
