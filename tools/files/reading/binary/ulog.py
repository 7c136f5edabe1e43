"""PX4's ULog files."""

import io
import mmap
import re
from collections import Counter
from contextlib import redirect_stdout
from functools import partial
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray
from pyulog import ULog

from starloop.tools.files.reading.arrays import table_of, variable_of
from starloop.tools.files.reading.binary.px4 import FRAME, px4_meaning
from starloop.tools.files.reading.input_file import InputFile
from starloop.tools.files.reading.table import Table, TableEntry
from starloop.tools.files.report import Report

_HEADER_BYTES: Final = 16
# A message's length has 16 bits.
_MAX_MESSAGE_BYTES: Final = 65_535


def tables(source: InputFile) -> list[TableEntry]:
    # pyulog prints what it finds wrong.
    with redirect_stdout(io.StringIO()):
        _check_formats(ULog(str(source.path), parse_header_only=True).message_formats)
        log = ULog(str(source.path))
    source.report.use("partial")
    if log.file_corruption:
        source.damaged("is a ULog file with damaged messages")
    elif not log.has_data_appended and _is_cut(source):
        source.damaged("is a ULog file that is cut short")
    instances = Counter(data.name for data in log.data_list)
    return [
        TableEntry(
            f"{data.name}/{data.multi_id}" if instances[data.name] > 1 else data.name,
            partial(_table, source, data),
            [f"{data.name}{mark}{data.multi_id}" for mark in "/_"]
            + ([] if data.multi_id else [data.name]),
        )
        for data in log.data_list
    ]


def _check_formats(formats: dict[str, ULog.MessageFormat]) -> None:
    """pyulog lists every element of every array, and arrays may nest."""
    sizes: dict[str, int] = {}

    def size(name: str) -> int:
        if name in formats and name not in sizes:
            sizes[name] = sum(max(count, 1) * size(kind) for kind, count, _ in formats[name].fields)
        return sizes.get(name, 1)

    if any(size(name) > _MAX_MESSAGE_BYTES for name in formats):
        raise ValueError("it defines a message past the format's limit of 64 KiB")


def _is_cut(source: InputFile) -> bool:
    with (
        source.path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
    ):
        at, size = _HEADER_BYTES, len(data)
        while at + 3 <= size:
            at += 3 + data[at] + 256 * data[at + 1]
        return at != size


def _table(source: InputFile, data: ULog.Data, _: Report) -> Table:
    fields: dict[str, list[NDArray[Any]]] = {}
    for name, values in data.data.items():
        if "_padding" not in name:
            fields.setdefault(re.sub(r"\[\d+\]$", "", name), []).append(values)
    variables = [
        variable_of(name, _Parts(parts), meaning=px4_meaning(data.name, name, parts[0][0]))
        for name, parts in fields.items()
    ]
    table = table_of(variables, source)
    table.frame = FRAME
    return table


class _Parts:
    """The elements of an array field side by side, without a copy of the whole log."""

    def __init__(self, parts: list[NDArray[Any]]) -> None:
        self._parts, self.shape = parts, (len(parts[0]), len(parts))

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        return np.column_stack([part[rows] for part in self._parts])
