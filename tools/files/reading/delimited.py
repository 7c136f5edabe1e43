"""CSV, TSV and space-separated tables, with whatever stands above and between their rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import takewhile
from typing import Final

from starloop.tools.files.reading.dates import is_date, is_stamp
from starloop.tools.files.reading.names import parse_name
from starloop.tools.files.reading.numbers import is_number
from starloop.tools.files.reading.table import (
    MAX_COLUMNS,
    SAMPLE_ROWS,
    Row,
    Table,
    chunked,
)
from starloop.tools.files.reading.text import MAX_LINE_CHARS, Text
from starloop.tools.files.reading.units import parse_unit
from starloop.tools.files.report import Report, quoted

_SEPARATORS: Final = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_COMMENT: Final = re.compile(r'\s*(?:#(?![A-Z/]+0?[!?,;\t]|#+[,;\t])|%|//|```|"#)[#%\s]*')
_TOKEN: Final = re.compile(r'"[^"]{0,200}"|\[[^\]]{0,40}\]|\([^)]{0,40}\)|\S+')
_CLOCK: Final = re.compile(r"\d\d?:\d\d\S*")
_SUFFIX: Final = re.compile(r"[ap]m|utc|gmt|gps|tai|tt|z", re.I)
_HEAD_LINES: Final = 1000


def read_delimited(text: Text, report: Report) -> Table:
    head = text.head.replace("\0", "").split("\n")
    comments = sum(1 for _ in takewhile(lambda line: not line or _COMMENT.match(line), head))
    head = head[: comments + _HEAD_LINES]
    layouts = [_Layout(head, separator, rows) for separator, rows in _separators(head, report)]
    # Tabs that only line the columns up do not fit their header, but do as white space.
    layout = next((layout for layout in layouts if layout.fits), layouts[0])
    header, width = layout.header, layout.width
    if width > MAX_COLUMNS:
        raise report.error(f"has {width} columns; the limit is {MAX_COLUMNS}")
    if not layout.fits:
        cause = f"has {len(header)} names, but line {layout.first + 1} has {width} cells"
        if layout.separator == "," and width > len(header):
            cause += "; commas cannot both separate cells and mark decimals"
        raise report.error(cause, layout.header_line)
    where = f"header on line {layout.header_line}" if layout.header_line else "no header"
    report.read.append(f"a table separated by {_SEPARATORS[layout.separator]}, {where}")
    notes = [line for n, line in enumerate(head[: layout.first], 1) if n != layout.header_line]
    return Table(
        [parse_name(i, cell, layout.units.get(i, "")) for i, cell in enumerate(header)],
        [layout.padded(row) for row in layout.rows.values() if len(row) == width][:SAMPLE_ROWS],
        chunked(_rows(text, layout, report), len(header)),
        notes="\n".join(notes),
        decimal="," if layout.separator == ";" else None,
    )


def _separators(
    head: list[str], report: Report, numbers: int = 3
) -> list[tuple[str, dict[int, Row]]]:
    """The separators that give rows of data, the likeliest first, with those rows by index."""
    found = {separator: _sample(head, separator, numbers) for separator in _SEPARATORS}
    most = max(map(len, found.values()))
    if not most and numbers > 2:  # no sensor's table, but its columns will tell the user why
        return _separators(head, report, 2)
    if not most:
        if len(head[-1]) > MAX_LINE_CHARS // 8:
            raise report.error("is too long to be a row of a table", len(head))
        shown = [(n, line) for n, line in enumerate(head, 1) if line.strip()][:2]
        raise report.error(
            "has no rows of data, with a time and numbers, and is not JSON Lines, a CCSDS AEM or "
            f"an STK attitude file; line {shown[-1][0]} is {quoted(shown[-1][1])}"
        )
    return [(separator, rows) for separator, rows in found.items() if len(rows) > most / 2]


def _sample(head: list[str], separator: str, numbers: int) -> dict[int, Row]:
    """The first rows with that many numbers, by index."""
    rows: dict[int, Row] = {}
    headed = False
    for at, line in enumerate(head):
        row = [] if _COMMENT.match(line) else _split(line, separator)
        count = _data_cells(row) if len(row) >= 3 else 0
        # A sensor may have nothing to say for all of the first rows.
        silent = count and numbers < 3 and sum(cell.lower() in ("", "nan") for cell in row) >= 3
        if count >= numbers or silent:
            rows[at] = row
        elif len(row) >= 3 and not count and not headed:
            headed = any(parse_name(0, cell).is_time for cell in row[:40])
            if headed and not any(_data_cells(above[:1]) for above in rows.values()):
                rows = {}  # settings above the header, each a label and its numbers
        if len(rows) == SAMPLE_ROWS:
            break
    return rows


def _data_cells(row: Row) -> int:
    return sum(is_number(cell) or is_stamp(cell) or is_date(cell) for cell in row[:40])


def _split(line: str, separator: str) -> Row:
    if separator == " ":
        return _split_spaced(line)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _split_spaced(line: str) -> Row:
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


def _split_spaced_header(line: str, width: int) -> Row:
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


class _Layout:
    """Where the header and the data are, if cells are split at this separator."""

    def __init__(self, head: list[str], separator: str, rows: dict[int, Row]) -> None:
        self.separator, self.rows = separator, rows
        self.width = Counter(map(len, rows.values())).most_common(1)[0][0]
        self.first = next(at for at, row in rows.items() if len(row) == self.width)
        self.plain = all(head[at].split() == row for at, row in rows.items())
        self.units: dict[int, str] = {}
        self.header_line, self.header = 0, [""] * self.width
        # Lines from the header down to the data that hold no data either.
        self.headings: set[int] = set()
        best, quoting = None, False
        for number, line in enumerate(head[: self.first], 1):
            comment = _COMMENT.match(line)
            if comment and not line.lstrip().startswith('"'):
                line = line[comment.end() :]
            spaced = separator == " "
            row = _split_spaced_header(line, self.width) if spaced else _split(line, separator)
            cells = [cell.strip() for cell in row]
            if _data_cells(cells) or quoting:
                quoting ^= bool(self.header_line and line.count('"') % 2)
                continue
            self.headings.add(number)
            named = [parse_name(i, cell) for i, cell in enumerate(cells[:MAX_COLUMNS]) if cell]
            if _are_units(cells) and self.header_line:
                self.units = dict(enumerate(cells)) if self._fits(cells) else self.units
            elif len(named) >= 3 and (self._fits(cells) or not comment):
                timed = any(name.is_time for name in named)
                rank = (self._fits(cells), timed, not comment, len(named))
                if best is None or rank >= best:
                    best, self.header_line, self.header, self.units = rank, number, cells, {}
        self.fits = self._fits(self.header)

    def _fits(self, header: Row) -> bool:
        """Whether the names line up with the cells. Empty cells at the end may be left out."""
        if self.separator == " " or len(header) == self.width:
            return len(header) == self.width
        if len(header) > self.width:
            return self.separator != "\t" or all(header[: self.width][1:])
        rows = (row for row in self.rows.values() if len(row) == self.width)
        return not any("".join(row[len(header) :]).strip() for row in rows)

    def is_cut(self, row: Row, line: int) -> bool:
        """Whether a last row ends in a number that is clearly shorter than any above it."""
        above = [len(r[-1]) for at, r in self.rows.items() if at + 1 < line and len(r) == len(row)]
        short = len(above) >= 10 and len(row[-1]) < min(above) - 2
        return short and is_number(row[-1]) and row[-1].strip() != "0"

    def padded(self, row: Row) -> Row:
        return row + [""] * (len(self.header) - len(row))


def _are_units(cells: Row) -> bool:
    filled = [cell for cell in cells if cell]
    units = [cell for cell in filled if parse_unit(cell) or cell.strip("[]()") in ("-", "")]
    return bool(units) and len(units) >= len(filled) / 2


def _rows(text: Text, layout: _Layout, report: Report) -> Iterator[tuple[int, Row]]:
    """The rows that have the table's shape, with their line numbers."""
    size, separator = len(layout.header), layout.separator
    sizes = {size, layout.width, len(layout.header) - (layout.header[-1] == "")}
    time_names = {cell for cell in layout.header if parse_name(0, cell).is_time}
    lines = _data_lines(text, layout, report)
    rows: Iterable[tuple[int, Row]]
    if separator == " ":
        rows = enumerate(map(str.split if layout.plain else _split_spaced, lines), 1)
    else:
        rows = _csv_rows(lines, separator, size, report)
    for number, row in rows:
        if not any(row) or not (row[0].strip() or "".join(row).strip()):
            continue
        if len(row) >= 3 and not time_names.isdisjoint(row) and not _data_cells(row):
            if "".join("".join(row).split()) != "".join("".join(layout.header).split()):
                raise report.error("is a second, different header; split the file here", number)
            report.skip_line("the header again", number)
        elif text.unended and layout.is_cut(row, number):
            report.skip_line("cut short by the end of the file", number)
        elif len(row) == size:
            yield number, row
        elif len(row) in sizes or (len(row) > size and not "".join(row[size:]).strip()):
            yield number, layout.padded(row)
        else:
            example = f"line {number} has {len(row)}"
            report.skip_line(f"without the table's {layout.width} cells", number, example)


def _data_lines(text: Text, layout: _Layout, report: Report) -> Iterator[str]:
    """Every line, with those that hold no data made empty."""
    start = layout.header_line or layout.first
    for number, line in enumerate(text.lines(), 1):
        if number <= start or number in layout.headings:
            line = ""
        elif _COMMENT.match(line):
            report.skip_line("a comment", number)
            line = ""
        yield line


def _csv_rows(
    lines: Iterable[str], separator: str, width: int, report: Report
) -> Iterator[tuple[int, Row]]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            # A cell may span lines, but one that swallows whole rows began with a stray quote.
            if reader.line_num > number and any(c.count(separator) >= width - 1 for c in row):
                raise csv.Error
            yield number, row
            number = reader.line_num + 1
    except csv.Error:
        cause = "has a quote that is not closed, or a cell over the limit of 128 KiB"
        raise report.error(cause, number) from None
