"""Excel and OpenDocument workbooks. A sheet is read as the text that it would be saved as."""

import io
import zipfile
from datetime import datetime, timedelta
from functools import cache, partial
from typing import Any

from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum

from starloop.tools.files.reading.input_file import BLOCK_BYTES, ZIP_MAGIC, InputFile, Text
from starloop.tools.files.reading.table import Table, TableEntry
from starloop.tools.files.reading.text.delimited import read_delimited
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
    def saved(name: str) -> bytes:
        source.done(0)
        sheet = book.get_sheet_by_name(name)
        if sheet.end is None:
            return b""
        source.check_expansion(sheet.height * sheet.width)
        text, total = io.BytesIO(), sheet.end[0] + 1
        for number, row in enumerate(sheet.iter_rows()):
            source.check_expansion(
                text.write("\t".join(map(_cell, row)).encode() + b"\n") + text.tell()
            )
            if number % 10_000 == 0:
                source.done(number / total)
        return text.getvalue()

    def table(name: str, report: Report) -> Table:
        file = io.BytesIO(content := saved(name))
        text = Text(file, file.read(BLOCK_BYTES), len(content), "utf-8", report, source.done)
        return read_delimited(text, source.spec, report, separators="\t")

    sheets = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    return [TableEntry(name, partial(table, name)) for name in sheets]


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, timedelta):
        return f"{value.total_seconds()!r} s"
    if isinstance(value, str):
        return " ".join(value.replace('"', "″").split())
    if type(value).__name__ == "date":  # a time at midnight comes as a date
        value = datetime(value.year, value.month, value.day)
    return str(value)
