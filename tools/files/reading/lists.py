"""Cells that hold a whole quaternion, vector or matrix, such as `[0, 0, 0.6, 0.8]`."""

import re
from collections import Counter
from dataclasses import replace
from functools import cache
from typing import Final

from starloop.tools.files.reading.arrays import Meaning, field_columns
from starloop.tools.files.reading.names import Name
from starloop.tools.files.reading.table import Chunk, Column, Table, texts_of

_SIZES: Final = (3, 4, 9)
_MAX_CHARS: Final = 600
_NUMBER: Final = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf)", re.I)
# Brackets, also with the name that Python prints before them: array([...]), np.float64(...).
_WRAPPING: Final = re.compile(r"(?:[a-z_][\w.]*+)?\(|[\[\]{})<>]", re.I)
_HEADER_AXES: Final = re.compile(r"[\[(]\W*([xyzw])\W*([xyzw])\W*([xyzw])\W*([xyzw])\W*[\])]", re.I)


def list_parts(cell: str) -> list[str]:
    """The numbers in a cell that holds three, four or nine; otherwise none."""
    if not 5 <= len(cell) <= _MAX_CHARS:
        return []
    bare = _WRAPPING.sub(" ", cell)
    commas_part = ";" not in bare or "." in bare
    parts = re.sub("[,;]", " ", bare.replace(",", "," if commas_part else ".")).split()
    # 1,234,567 and 1 234 567 are single numbers.
    clear = bare != cell or ";" in bare or cell.count(".") > 1
    return parts if clear and len(parts) in _SIZES and all(map(_NUMBER.fullmatch, parts)) else []


def spread_lists(table: Table) -> None:
    """Give each part of such cells a column, after the table's own."""
    places: list[tuple[int, int, int]] = []
    width, added = len(table.names), list[Name]()
    for name in table.names:
        sizes = Counter(len(list_parts(cell)) for cell in table.cells(name)[:20])
        if size := max(sizes.keys() - {0}, key=sizes.__getitem__, default=0):
            axes = _HEADER_AXES.search(name.text)
            label = _HEADER_AXES.sub("", name.text).strip() if size == 4 else name.text
            meaning = Meaning(name.meaning, axes.groups() if axes else (), name.rank)
            parts = field_columns(width + len(added), label, size, "", meaning)
            added += [replace(part, unit=name.unit, array=name.text) for part in parts]
            places += [(name.index, part, size) for part in range(size)]
    if not added:
        return

    def widened(chunk: Chunk) -> Chunk:
        @cache
        def split(index: int) -> list[list[str]]:
            return list(map(list_parts, texts_of(chunk.column(index))))

        def column(index: int) -> Column:
            if index < width:
                return chunk.column(index)
            whole, part, size = places[index - width]
            return [parts[part] if len(parts) == size else "" for parts in split(whole)]

        return Chunk(chunk.lines, column)

    table.names = table.names + added
    table.sample = widened(table.sample)
    table.chunks = map(widened, table.chunks)
