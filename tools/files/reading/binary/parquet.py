"""Parquet files."""

import json
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from starloop.tools.files.reading.arrays import MAX_WIDTH, Meaning, Variable, table_of
from starloop.tools.files.reading.input_file import InputFile
from starloop.tools.files.reading.table import MAX_COLUMNS, SAMPLE_ROWS, TableEntry, text_of
from starloop.tools.files.series import check_size


def tables(source: InputFile) -> list[TableEntry]:
    file = source.stack.enter_context(source.path.open("rb"))
    meta = pq.read_metadata(file)
    check_size(meta.num_rows, source.report)
    if meta.num_columns > MAX_COLUMNS:
        raise source.report.error(f"has {meta.num_columns} columns; the limit is {MAX_COLUMNS}")
    groups = [meta.row_group(i) for i in range(meta.num_row_groups)]
    leaves = [group.column(i) for group in groups for i in range(meta.num_columns)]
    # Lists can repeat a value without end in a few bytes.
    repeats = sum(leaf.num_values for leaf in leaves) - meta.num_rows * meta.num_columns
    source.check_expansion(sum(leaf.total_uncompressed_size for leaf in leaves) + 8 * repeats)
    texts = [leaf.path_in_schema for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]
    reader = pq.ParquetFile(file, read_dictionary=set(texts), page_checksum_verification=True)
    if not meta.num_rows:
        raise source.report.error("has no rows")
    head = next(reader.iter_batches(SAMPLE_ROWS, use_threads=False))

    @cache
    def whole(name: str) -> pa.ChunkedArray:
        return reader.read([name], use_threads=False).column(0)

    def read(index: int, rows: slice) -> pa.Array:
        if rows.stop <= len(head):
            return head.column(index)[rows]
        return whole(head.schema.names[index])[rows].combine_chunks()

    schema = reader.schema_arrow
    variables = [
        variable
        for index, field in enumerate(schema)
        for variable in _variables(field.name, field, meta.num_rows, partial(read, index))
    ]
    notes = "\n".join(
        f"{text_of(key)}: {text_of(value)}"
        for key, value in (schema.metadata or {}).items()
        if key not in (b"pandas", b"scenario")
    )
    return [TableEntry("", lambda _: table_of(variables, source, notes))]


def _variables(
    name: str, field: pa.Field, rows: int, read: Callable[[slice], pa.Array]
) -> Iterator[Variable]:
    """One column, or those of a structure."""
    notes = {text_of(key).lower(): text_of(value) for key, value in (field.metadata or {}).items()}
    unit, kind = notes.get("unit", notes.get("units", "")), field.type
    if isinstance(kind, pa.BaseExtensionType):  # a tensor
        yield from _variables(
            name, field.with_type(kind.storage_type), rows, lambda r: read(r).storage
        )
    elif pa.types.is_struct(kind):
        for index, inner in enumerate(kind):
            yield from _variables(
                f"{name}.{inner.name}", inner, rows, partial(_member, read, index)
            )
    elif _is_list(kind):
        sizes = _sizes(read(slice(0, min(rows, SAMPLE_ROWS))))
        # An export's lists, which say what they mean, are of any length.
        if "meaning" in notes or len(sizes) != 1:
            yield Variable(name, rows, (), lambda part: _list_texts(read(part)))
        else:
            shape = sizes.pop()
            yield Variable(name, rows, shape, lambda part: _rows(read(part), shape), unit)
    elif not pa.types.is_nested(kind):
        zoned = pa.types.is_timestamp(kind) and kind.tz  # then Arrow holds it in UTC
        meaning = Meaning(f"{name} utc" if zoned else "")
        if pa.types.is_duration(kind):
            unit, meaning = kind.unit, Meaning("elapsed" if name.startswith("__index") else "")
        yield Variable(name, rows, (), lambda part: _scalars(read(part)), unit, meaning)


def _member(read: Callable[[slice], pa.Array], index: int, rows: slice) -> pa.Array:
    return pc.struct_field(read(rows), [index])


def _is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def _sizes(array: pa.Array) -> set[tuple[int, ...]]:
    """The usual shape of these lists; none or several if they have no one shape of numbers."""
    if not _is_list(array.type):
        return (
            {()} if pa.types.is_floating(array.type) or pa.types.is_integer(array.type) else set()
        )
    lengths = [length for length in pc.list_value_length(array).to_pylist() if length]
    usual = max(set(lengths), key=lengths.count, default=0)
    if not usual or lengths.count(usual) < 0.8 * len(lengths):
        return set()
    return {(usual, *inner) for inner in _sizes(array.flatten())}


def _rows(array: pa.Array, shape: tuple[int, ...]) -> NDArray[np.float64]:
    """NaN where a list is absent, or has another length."""
    if not shape:
        return np.asarray(array.to_numpy(zero_copy_only=False), dtype=float)
    whole = pc.fill_null(pc.equal(pc.list_value_length(array), shape[0]), False)
    values = np.full((len(array), *shape), np.nan)
    inner = _rows(array.filter(whole).flatten(), shape[1:])
    values[whole.to_numpy(zero_copy_only=False)] = inner.reshape(-1, *shape)
    return values


def _list_texts(array: pa.Array) -> NDArray[Any]:
    short = pc.less_equal(pc.list_value_length(array), 16 * MAX_WIDTH)
    lists = pc.if_else(short, array, None).to_pylist()
    return np.array([row if row is None else json.dumps(row, default=str) for row in lists], object)


def _scalars(array: pa.Array) -> NDArray[Any]:
    kind = array.type
    if pa.types.is_dictionary(kind):  # one long text may stand in every row
        words = np.array([*array.dictionary.to_pylist(), None], object)
        return words.take(np.asarray(pc.fill_null(array.indices.cast(pa.int64()), -1)))
    if pa.types.is_duration(kind):
        return _scalars(array.cast(pa.int64()))
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        missing = array.is_null().to_numpy(zero_copy_only=False)
        known = array.drop_null().to_numpy(zero_copy_only=False)
        values = np.zeros(len(array), known.dtype)
        values[~missing] = known
        return np.ma.MaskedArray(values, missing) if missing.any() else values
    if pa.types.is_timestamp(kind):
        return np.asarray(array.to_numpy(zero_copy_only=False))
    return np.array(array.to_pylist(), object)
