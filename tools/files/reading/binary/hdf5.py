"""HDF5, also as netCDF 4, MATLAB 7.3 and pandas write it."""

import contextlib
import math
import pickletools
from dataclasses import replace
from functools import partial
from typing import Any, Final

import h5py
import numpy as np
from numpy.typing import NDArray

from starloop.tools.files.reading.arrays import (
    Fact,
    Place,
    Tree,
    Variable,
    split_columns,
    variable_of,
)
from starloop.tools.files.reading.binary.matlab import refuse_objects
from starloop.tools.files.reading.input_file import InputFile
from starloop.tools.files.reading.table import TableEntry, text_of
from starloop.tools.files.report import quoted

_LABEL_KEYS: Final = ("columns", "column_names", "colnames", "labels", "header", "fields")
_MAX_ITEM_BYTES: Final = 64 * 1024


def tables(source: InputFile) -> list[TableEntry]:
    file = source.stack.enter_context(h5py.File(source.path, "r", locking=False))
    nodes: dict[Place, h5py.HLObject] = {(): file}
    # This follows no link, so nothing outside the file is read.
    file.visititems(lambda name, node: nodes.update({tuple(text_of(name).split("/")): node}))
    tree, objects = Tree(source), {}
    frames = {place for place, node in nodes.items() if "pandas_type" in node.attrs}
    for place, node in nodes.items():
        if any(name.startswith(("#", "_i_")) for name in place):  # MATLAB's and PyTables' own
            continue
        facts = _attributes(node)
        if "MATLAB_object_decode" in facts:
            objects["/".join(place)] = str(facts.get("MATLAB_class", "object"))
        elif place in frames:
            for variable in _pandas_frame(node, source):
                tree.add_variable(place, variable)
        elif isinstance(node, h5py.Group):
            tree.add_facts(place, facts)
        elif place[:-1] not in frames and _is_data(node, source):
            _add_dataset(tree, place, node, facts)
    return refuse_objects(tree.entries(), objects, source)


def _is_data(node: h5py.HLObject, source: InputFile) -> bool:
    """Whether it holds numbers or text, and holds them in this file."""
    if not isinstance(node, h5py.Dataset) or not node.size or node.external or node.is_virtual:
        return False
    settings = node.id.get_create_plist()
    for code, *_, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise source.report.error(
                f"is compressed with {quoted(text_of(name) or str(code))}, which h5py lacks; save "
                "it with gzip, as `h5repack -f GZIP=4` does"
            )
    source.check_expansion(math.prod(node.chunks or ()) * node.dtype.itemsize)
    return node.dtype.itemsize <= _MAX_ITEM_BYTES and bool(node.dtype.names or _plain(node.dtype))


def _plain(dtype: np.dtype[Any]) -> bool:
    return dtype.base.kind in "fiubS" or h5py.check_string_dtype(dtype) is not None


def _attributes(node: h5py.HLObject) -> dict[str, Fact]:
    facts: dict[str, Fact] = {}
    for key in node.attrs:
        with contextlib.suppress(OSError, TypeError):  # a type that numpy lacks
            facts[text_of(key)] = _fact(np.asarray(node.attrs[key]))
    return facts


def _fact(value: NDArray[Any]) -> Fact:
    if value.dtype.kind in "fiu":
        return float(value.item()) if value.size == 1 else None
    texts = [text_of(item) for item in value.ravel()[:4096].tolist()]
    return texts[0] if len(texts) == 1 else texts


def _add_dataset(tree: Tree, place: Place, node: h5py.Dataset, facts: dict[str, Fact]) -> None:
    facts = {key.lower(): value for key, value in facts.items()}
    unit = next((u for key in ("units", "unit") if isinstance(u := facts.get(key), str)), "")
    if node.dtype.names:
        tree.add_facts(place, facts)
        for variable in _fields(node) if node.ndim == 1 else ():
            tree.add_variable(place, variable)
    elif node.size == 1 and not node.dtype.shape:
        tree.add_facts(place[:-1], {place[-1]: _fact(np.asarray(node[()]))})
    elif facts.get("matlab_class") != "char" and "not a netCDF variable" not in str(facts):
        tree.add_facts(place, {key: fact for key, fact in facts.items() if fact is not unit})
        labels = next(filter(None, map(facts.get, _LABEL_KEYS)), ())
        if not isinstance(labels, list):
            labels = [label.strip() for label in str(labels).split(",")]
        tree.add_array(place, _Array(node, facts), unit, labels)


class _Array:
    """A dataset with its fill value and scale applied, and in MATLAB's order of axes."""

    def __init__(self, node: h5py.Dataset, facts: dict[str, Fact]) -> None:
        self._node, self._reversed = node, "matlab_class" in facts
        self.shape = node.shape[::-1] if self._reversed else node.shape + node.dtype.shape
        numeric = node.dtype.kind in "fiu"
        self._facts = {key: v for key, v in facts.items() if numeric and isinstance(v, float)}

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        values: NDArray[Any] = self._node[..., *key[::-1]].T if self._reversed else self._node[key]
        facts = self._facts
        fills = [facts[key] for key in ("_fillvalue", "missing_value") if key in facts]
        if (missing := np.isin(values, fills) if fills else np.False_).any():
            values = np.where(missing, np.nan, values)
        if "scale_factor" in facts or "add_offset" in facts:
            values = values.astype(float) * facts.get("scale_factor", 1) + facts.get(
                "add_offset", 0
            )
        return values


def _fields(node: h5py.Dataset) -> list[Variable]:
    """The fields of a dataset of records, and those within them."""

    def read(names: Place, rows: slice) -> NDArray[Any]:
        values: NDArray[Any] = node.fields(names[0])[rows]
        for name in names[1:]:
            values = values[name]
        return values

    found = []
    pending: list[tuple[Place, np.dtype[Any]]] = [
        ((name,), node.dtype[name]) for name in node.dtype.names
    ]
    for names, dtype in pending:
        pending += [((*names, name), dtype[name]) for name in dtype.names or ()]
        if _plain(dtype):
            found.append(Variable(".".join(names), len(node), dtype.shape, partial(read, names)))
    return found


def _pandas_frame(group: h5py.Group, source: InputFile) -> list[Variable]:
    """A DataFrame in the format `fixed` or `table`, without the columns that pandas pickles."""
    nodes = {
        name: group[name]
        for name in group
        if isinstance(group.get(name, getlink=True), h5py.HardLink)
        and _is_data(group[name], source)
    }
    found = []
    if "table" in nodes:
        facts = _attributes(nodes["table"])
        for field in _fields(nodes["table"]):
            kind = facts.get("index_kind" if field.name == "index" else f"{field.name}_dtype")
            field = _pandas_typed(field, str(kind))
            if field.name.startswith("values_block"):
                found += split_columns(field, _pickled_texts(facts[f"{field.name}_kind"]))
            else:
                found.append(field)
        described = _pickled_texts(_attributes(group).get("info", ""))
        if "index_name" in described[:-1]:
            name = described[described.index("index_name") + 1]
            found[0].name = name if name not in ("freq", "tz", "type", "names") else "index"
        return found
    if "axis1" in nodes:
        facts = _attributes(nodes["axis1"])
        name = "index" if facts.get("name", "N.") == "N." else str(facts["name"])
        found.append(_pandas_typed(variable_of(name, nodes["axis1"]), str(facts.get("kind"))))
    for name, node in nodes.items():
        if name.endswith("_values") and node.ndim == 2:
            block = _pandas_typed(variable_of(name, node), str(_attributes(node).get("value_type")))
            labels = nodes[name.replace("_values", "_items")][: node.shape[1]]
            found += split_columns(block, [text_of(label) for label in labels.tolist()])
    return found


def _pandas_typed(variable: Variable, kind: str) -> Variable:
    """pandas stores dates and durations as integers."""
    unit = kind.partition("[")[2].rstrip("]").partition(",")[0] or "ns"
    if kind.startswith("datetime64"):
        return replace(variable, read=lambda rows: variable.read(rows).view(f"datetime64[{unit}]"))
    return replace(variable, unit=unit) if kind.startswith("timedelta64") else variable


def _pickled_texts(pickle: Fact) -> list[str]:
    """The strings in a pickled list. It is only scanned: loading it could run code."""
    if not (pickle and isinstance(pickle, str)):
        return []
    steps = pickletools.genops(pickle.encode())
    return [value for step, value, _ in steps if isinstance(value, str) and step.name != "GLOBAL"]
