"""Excel and OpenDocument workbooks. A sheet may have titles and notes, like a table of text."""

import io
import zipfile
from collections.abc import Iterator, Sequence
from datetime import date, datetime, timedelta
from functools import cache, partial
from itertools import groupby, islice

from python_calamine import CalamineSheet, CalamineWorkbook, PasswordError, SheetTypeEnum

from starloop.tools.files.reading.input_file import BLOCK_BYTES, ZIP_MAGIC, InputFile, Text
from starloop.tools.files.reading.table import Cell, Table, TableEntry, chunked
from starloop.tools.files.reading.text.delimited import data_rows, find_layout, table_in
from starloop.tools.files.reading.text.layout import COMMENT, TextLayout
from starloop.tools.files.report import Report


def tables(source: InputFile) -> list[TableEntry]:
    if source.head.startswith(ZIP_MAGIC):
        with zipfile.ZipFile(source.path) as archive:
            source.check_expansion(sum(member.file_size for member in archive.infolist()))
            if archive.testzip():
                raise ValueError("a part of it fails its check")
    try:
        book = CalamineWorkbook.from_filelike(source.stack.enter_context(source.path.open("rb")))
    except PasswordError:
        raise source.report.error("is a workbook with a password; save it without one") from None

    @cache
    def opened(name: str) -> tuple[CalamineSheet, bytes]:
        source.done(0)
        return (sheet := book.get_sheet_by_name(name)), _head(sheet, source)

    def table(name: str, report: Report) -> Table:
        return _table(*opened(name), source, report)

    sheets = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    return [TableEntry(name, partial(table, name)) for name in sheets]


def _head(sheet: CalamineSheet, source: InputFile) -> bytes:
    """The first rows as they would be saved as text. The header is found in them."""
    head = bytearray()
    for cells in _rows(sheet, source):
        head += f"{_line(cells)}\n".encode()
        if len(head) >= BLOCK_BYTES:
            break
    return bytes(head[:BLOCK_BYTES])


def _table(sheet: CalamineSheet, head: bytes, source: InputFile, report: Report) -> Table:
    text = Text(io.BytesIO(), head, len(head), "utf-8", report, lambda _: None)
    layout, lost = find_layout(text, source.spec, report, separators="\t"), list[int]()

    def rows() -> Iterator[tuple[int, Sequence[Cell]]]:
        body = islice(enumerate(_rows(sheet, source), 1), layout.header_line or layout.first, None)
        for is_data, some in groupby(body, lambda row: _is_data(row[0], row[1], layout)):
            if is_data:
                yield from some
                continue
            while part := list(islice(some, 1000)):
                lines = (_line(cells) for _, cells in part)
                yield from data_rows(lines, part[0][0], text, layout, lost, report)

    return table_in(layout, chunked(rows(), len(layout.header)), lost)


def _is_data(number: int, cells: list[Cell], layout: TextLayout) -> bool:
    """A row with a number is data, unless it is a comment. Any other is judged as text."""
    if len(cells) != len(layout.header) or number in layout.headings:
        return False
    first = next((cell for cell in cells if cell != ""), "")
    if not isinstance(first, str):
        return True
    return not COMMENT.match(f"{first}\t") and not all(isinstance(cell, str) for cell in cells)


def _rows(sheet: CalamineSheet, source: InputFile) -> Iterator[list[Cell]]:
    if sheet.end is None:
        return
    source.check_expansion(size := sheet.height * sheet.width)
    limit = source.limit
    for number, row in enumerate(sheet.iter_rows()):
        cells = list(map(_cell, row))
        # One long text may stand in every cell.
        size += sum([len(cell) for cell in cells if type(cell) is str])
        if size > limit:
            raise source.too_large()
        if number % 10_000 == 0:
            source.done(number / (sheet.end[0] + 1))
        yield cells


def _cell(value: object) -> Cell:
    if isinstance(value, float):  # a sheet has no other kind of number
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    if isinstance(value, timedelta):
        return f"{value.total_seconds()} s"
    if isinstance(value, str):
        return " ".join(value.replace('"', "″").split())
    if type(value) is date:  # a time at midnight comes as a date
        value = datetime(value.year, value.month, value.day)
    return value if type(value) is int else str(value)


def _line(cells: list[Cell]) -> str:
    return "\t".join(map(str, cells))
