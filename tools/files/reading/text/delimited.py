"""CSV, TSV and space-separated tables, with whatever stands above and between their rows."""

import csv
from collections.abc import Iterable, Iterator
from itertools import chain, takewhile
from typing import Final

import numpy as np

from starloop.fsw.scenario.data import DataFile
from starloop.tools.files.reading.input_file import Text
from starloop.tools.files.reading.names import parse_name
from starloop.tools.files.reading.table import (
    MAX_COLUMNS,
    SAMPLE_ROWS,
    Chunk,
    Table,
    chunked,
    sample_of,
)
from starloop.tools.files.reading.text.layout import (
    COMMENT,
    Row,
    TextLayout,
    bracketed,
    data_cells,
    find_separators,
    names_columns,
    split_spaced,
)
from starloop.tools.files.report import Report

_SEPARATORS: Final = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_HEAD_LINES: Final = 5000


def read_delimited(text: Text, spec: DataFile, report: Report) -> Table:
    layout, lost = find_layout(text, spec, report), list[int]()
    return table_in(layout, _chunks(text, layout, lost, report), lost)


def find_layout(
    text: Text, spec: DataFile, report: Report, separators: Iterable[str] = tuple(_SEPARATORS)
) -> TextLayout:
    head = text.head.replace("\0", "").split("\n")
    if spec.header_line is not None:
        report.use("header_line")
    # The lines above this one hold no data.
    top = spec.header_line or (spec.lines[0] - 1 if spec.lines and spec.header_line == 0 else 0)
    if top >= len(head):
        raise report.error(f"has no data after line {top} within its first 256 KiB")
    above, head = head[:top], [""] * top + head[top:]
    if spec.header_line:
        head[top - 1] = above.pop()
    comments = sum(1 for _ in takewhile(lambda line: not line or COMMENT.match(line), head))
    head = list(map(bracketed, head[: comments + _HEAD_LINES]))
    found = find_separators(head, separators, report)
    layouts = [TextLayout(head, separator, rows, spec.header_line) for separator, rows in found]
    # Tabs that only line the columns up do not fit their header, but do as white space.
    layout = max(layouts, key=lambda one: (one.fits, one.fits and names_columns(one.header)))
    header, width = layout.header, layout.width
    if width > MAX_COLUMNS:
        raise report.error(f"has {width} columns; the limit is {MAX_COLUMNS}")
    if not layout.fits:
        cause = f"has {len(header)} names, but line {layout.first + 1} has {width} cells"
        if layout.separator == "," and width > len(header):
            cause += "; commas cannot both separate cells and mark decimals"
        raise report.error(cause, layout.header_line)
    if layout.short:
        report.assumed.append(
            f"the header is one name short, and the {layout.short} column has none"
        )
    where = f"header on line {layout.header_line}" if layout.header_line else "no header"
    if len([*separators]) > 1:
        where = f"a table separated by {_SEPARATORS[layout.separator]}, {where}"
    report.read.append(where)
    above += [line for n, line in enumerate(head[: layout.first], 1) if n != layout.header_line]
    layout.notes = "\n".join(above)
    return layout


def table_in(layout: TextLayout, chunks: Iterator[Chunk], lost: list[int]) -> Table:
    whole = [layout.padded(row) for row in layout.rows.values() if len(row) == layout.width]
    return Table(
        [parse_name(i, cell, layout.units.get(i, "")) for i, cell in enumerate(layout.header)],
        sample_of(whole[:SAMPLE_ROWS]),
        chunks,
        notes=layout.notes,
        decimal="," if layout.separator == ";" else None,
        lost_lines=lost,
    )


def _chunks(text: Text, layout: TextLayout, lost: list[int], report: Report) -> Iterator[Chunk]:
    """numpy reads each block of plain numbers. The others are read a cell at a time."""
    blocks, first, top = text.blocks_of_lines(), 1, layout.header_line or layout.first
    for block in blocks:
        lines = block[max(top + 1 - first, 0) :]
        first, start = first + len(block), first + len(block) - len(lines)
        plain = not text.unended and start > max(layout.headings, default=0)
        if plain and (chunk := _plain_chunk(lines, start, layout)):
            yield chunk
            continue
        # A quoted cell may go on in the next block.
        rest = chain(lines, chain.from_iterable(blocks)) if '"' in "".join(lines) else lines
        yield from chunked(data_rows(rest, start, text, layout, lost, report), len(layout.header))


def _plain_chunk(lines: list[str], first: int, layout: TextLayout) -> Chunk | None:
    separator = None if layout.separator == " " else layout.separator
    allowed = b"0123456789+-.eE " + (separator or "\t").encode()
    if not lines or not lines[0].strip() or max(map(len, lines)) > csv.field_size_limit():
        return None
    if "".join(lines).encode(errors="replace").translate(None, allowed):
        return None
    try:
        numbers = np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2)
    except ValueError:
        return None
    if numbers.shape != (len(lines), len(layout.header)):
        return None

    def column(index: int) -> list[str]:
        return [line.split(separator, index + 1)[index].lstrip() for line in lines]

    return Chunk(range(first, first + len(lines)), column, numbers)


def data_rows(
    lines: Iterable[str],
    first: int,
    text: Text,
    layout: TextLayout,
    lost: list[int],
    report: Report,
) -> Iterator[tuple[int, Row]]:
    """The rows that have the table's shape, with their line numbers. The others are `lost`."""
    size, separator = len(layout.header), layout.separator
    sizes = {size, layout.width, size - (layout.header[-1] == "" and layout.header_line > 0)}
    lines = _data_lines(lines, first, layout, report)
    rows: Iterable[tuple[int, Row]]
    if separator == " ":
        rows = enumerate(map(str.split if layout.plain else split_spaced, lines), first)
    else:
        rows = _csv_rows(lines, first, separator, size, report)
    for number, row in rows:
        if not any(row) or not (row[0].strip() or "".join(row).strip()):
            continue
        if len(row) >= 3 and not layout.time_names.isdisjoint(row) and not data_cells(row):
            if "".join("".join(row).split()) != "".join("".join(layout.header).split()):
                raise report.error("is a second, different header; split the file here", number)
            report.skip_line("the header again", number)
        elif text.unended and layout.is_cut(row, number):
            report.skip_line("cut short by the end of the file", number)
            lost.append(number)
        elif len(row) == size:
            yield number, row
        elif len(row) in sizes or (len(row) > size and not "".join(row[size:]).strip()):
            yield number, layout.padded(row)
        else:
            example = f"line {number} has {len(row)}"
            report.skip_line(f"without the table's {layout.width} cells", number, example)
            lost.append(number)


def _data_lines(
    lines: Iterable[str], first: int, layout: TextLayout, report: Report
) -> Iterator[str]:
    """Every line, with those that hold no data made empty."""
    for number, line in enumerate(lines, first):
        if number in layout.headings:
            line = ""
        elif COMMENT.match(line):
            report.skip_line("a comment", number)
            line = ""
        yield bracketed(line)


def _csv_rows(
    lines: Iterable[str], first: int, separator: str, width: int, report: Report
) -> Iterator[tuple[int, Row]]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = first
    try:
        for row in reader:
            # A cell may span lines, but one that swallows whole rows began with a stray quote.
            if first - 1 + reader.line_num > number and any(
                c.count(separator) >= width - 1 for c in row
            ):
                raise csv.Error
            yield number, row
            number = reader.line_num + first
    except csv.Error:
        cause = "has a quote that is not closed, or a cell over the limit of 128 KiB"
        raise report.error(cause, number) from None
