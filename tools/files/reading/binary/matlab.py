"""MATLAB files up to version 7. Version 7.3 is HDF5."""

import struct
import zlib
from collections.abc import Mapping
from typing import Any, Final

import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from starloop.tools.files.reading.arrays import MAX_DEPTH, Place, Tree
from starloop.tools.files.reading.input_file import InputFile
from starloop.tools.files.reading.table import TableEntry, text_of
from starloop.tools.files.report import quoted

_HEADER_BYTES: Final = 128
_COMPRESSED: Final = 15
# More structures than this in an array are its samples, and fewer may be signals of their own.
_MAX_SIGNALS: Final = 64


def tables(source: InputFile) -> list[TableEntry]:
    if all(source.head[:4]):  # version 4, which begins with a small number, packs nothing
        _check_size(source)
    tree, objects = Tree(source), dict[str, str]()
    with source.path.open("rb") as file:
        content = loadmat(file)
    for name, value in content.items():
        if not name.startswith("__"):
            _add(tree, (name,), value, objects)
    return refuse_objects(tree.entries(), objects, source)


def refuse_objects(
    entries: list[TableEntry], objects: Mapping[str, str], source: InputFile
) -> list[TableEntry]:
    """MATLAB does not publish how it stores a table, a timeseries or a datetime."""
    if objects:
        shown = ", ".join(
            f"{quoted(name)} ({quoted(kind)})" for name, kind in [*objects.items()][:5]
        )
        cause = (
            f"holds objects that only MATLAB reads: {shown}; save a table with parquetwrite or "
            "writetable, the Time and Data of a timeseries as arrays, and a datetime as posixtime"
        )
        if not entries:
            raise source.report.error(cause)
        source.report.warnings.append(f"it {cause}")
        source.report.context += f", which also {cause}"
    return entries


def _check_size(source: InputFile) -> None:
    """scipy unpacks every variable whole, so measure them first."""
    tag, total = struct.Struct("<II" if source.head[126:128] == b"IM" else ">II"), 0
    with source.path.open("rb") as file:
        file.seek(_HEADER_BYTES)
        while len(data := file.read(tag.size)) == tag.size:
            kind, length = tag.unpack(data)
            end = file.tell() + length
            if end > source.size:
                raise EOFError("it ends inside a variable")
            if kind == _COMPRESSED:
                inner = zlib.decompressobj().decompress(file.read(min(length, 4096)), tag.size)
                length = tag.unpack(inner)[1]
            source.check_expansion(total := total + length)
            file.seek(end)


def _add(tree: Tree, place: Place, value: Any, objects: dict[str, str]) -> None:
    if isinstance(value, MatlabOpaque):
        texts = [text_of(item) for item in value.item() if isinstance(item, bytes | str)]
        objects["/".join(place) if place != ("None",) else texts[0]] = texts[-1]
    elif len(place) > MAX_DEPTH or not isinstance(value, np.ndarray) or not value.size:
        return
    elif {"values", "label"} <= {*(value.dtype.names or ())}:  # the signals that Simulink logs
        for number, signal in enumerate(value.ravel()[:_MAX_SIGNALS], 1):
            label = "".join(map(str, signal["label"].ravel())) or f"signal{number}"
            _add(tree, (*place, label), signal["values"], objects)
    elif value.dtype.names and not isinstance(value, MatlabFunction):
        for name in value.dtype.names:
            _add_cells(tree, place, name, value[name].ravel(), objects)
    elif value.dtype.kind == "O":
        _add_cells(tree, place[:-1], place[-1], value.ravel(), objects)
    elif value.dtype.kind in "fiubU" and value.size > 1:
        tree.add_array(place, value)
    elif value.dtype.kind in "fiuU":
        fact = value.item()
        tree.add_facts(place[:-1], {place[-1]: fact if isinstance(fact, str) else float(fact)})


def _add_cells(tree: Tree, group: Place, name: str, cells: Any, objects: dict[str, str]) -> None:
    """A cell array, or one field of an array of structures."""
    if len(cells) == 1:
        _add(tree, (*group, name), cells[0], objects)
    elif len({(cell.shape, cell.dtype.kind) for cell in cells}) == 1 and cells[0].size <= 9:
        _add(tree, (*group, name), np.stack(cells).squeeze(), objects)
    elif len(cells) <= _MAX_SIGNALS:
        for number, cell in enumerate(cells, 1):
            _add(tree, (*group, str(number), name), cell, objects)
