"""Kernels against the same functions run by Python, and their records against C's and mypy."""

import ctypes
import inspect
import subprocess
import sys
from typing import Annotated

import numpy as np
import pytest
from harness import ROOT
from numba.core.errors import NumbaError

from starloop.bus.batch import Floats
from starloop.fsw.jit import kernel
from starloop.fsw.jit.block import new_block, words_of
from starloop.fsw.jit.records import Array, Floats3, Int32, Matrix, Record, clear


class Inner(Record):
    values: Annotated[Floats, 40]


class Item(Record):
    count: int
    inner: Inner


class Row(Record):
    cells: Floats
    total: float


class Table(Record):
    rows: Array[Row]
    square: Matrix
    item: Item


@kernel
def weighted(table, factor, negate):
    total = 0.0
    for i in range(table.shape[0]):
        for j in range(table.shape[1]):
            total += table[i, j] * (i + factor * j)
    return (-total if negate else total, table.size), total > 0


@kernel
def shifted(items, last):
    for k in range(len(items) - 1):
        items[k] = items[k + 1]
    items[-1].inner = last.inner


@kernel
def allocating(n):
    return np.zeros(n).sum()


@kernel
def summed(table):
    for i in range(len(table.rows)):
        for j in range(table.square.shape[1]):
            table.rows[i].total += table.rows[i].cells[j] * table.square[i, j]
    clear(table.item)


@kernel
def copying_a_span(table):
    table.rows[0] = table.rows[1]


def a_table():
    return new_block(Table, {"rows": 2, "rows.cells": 3, "square": (2, 3)})


def test_each_layout_and_type_of_argument_gets_its_own_code():
    table = np.arange(24.0).reshape(4, 6)
    for given in (table, table.T, table[::2, ::-3], table.astype(np.int32), table[:0]):
        for factor in (0.5, np.int64(3)):
            assert weighted(given, factor, True) == weighted.__wrapped__(given, factor, True)


def test_records_are_copied_whole():
    items = Item.zeros(4)
    items["count"], items["inner"]["values"] = range(4), np.arange(160).reshape(4, 40)
    expected = items[[1, 2, 3, 3]]
    expected["inner"][-1] = items["inner"][0]
    shifted(items, items.copy()[0])
    assert items.tobytes() == expected.tobytes()


def test_a_kernel_can_neither_allocate_nor_write_to_a_read_only_array():
    with pytest.raises(NumbaError, match="zeros"):
        allocating(3)
    items = Item.zeros(2)
    shifted(items, items[0])
    items.flags.writeable = False
    with pytest.raises(NumbaError, match="readonly"):
        shifted(items, Item.new())


@pytest.mark.parametrize("run", [summed, summed.__wrapped__], ids=["compiled", "python"])
def test_spans_are_the_same_arrays_in_python_and_in_compiled_code(run):
    table = a_table()
    table.square[:] = [[1, 2, 3], [4, 5, 6]]
    table.rows[0].cells[:], table.rows[1].cells[:] = [1, 10, 100], [100, 10, 1]
    table.item.count, table.item.inner.values[-1] = 7, 8.0
    run(table)
    assert [row.total for row in table.rows] == [321, 456]
    assert not any(table.item.tobytes()) and table.square.sum() == 21


def test_a_block_holds_no_pointer():
    first, second = a_table(), a_table()
    assert words_of(first).any() and (words_of(first) == words_of(second)).all()


def test_a_record_with_spans_cannot_be_copied_away_from_its_arrays():
    with pytest.raises(TypeError, match="Row has spans"):
        copying_a_span(a_table())
    with pytest.raises(TypeError, match="cannot be copied"):
        _ = a_table().rows.copy()[0].cells


def test_a_record_is_laid_out_as_in_c():
    class Small(Record):
        wide: float
        flag: bool

    class Mixed(Record):
        flag: bool
        small: Small
        narrow: Int32
        vector: Floats3
        shorts: Annotated[Array[Annotated[int, np.int16]], 3]

    class SmallInC(ctypes.Structure):
        _fields_ = (("wide", ctypes.c_double), ("flag", ctypes.c_bool))

    class MixedInC(ctypes.Structure):
        _fields_ = (
            ("flag", ctypes.c_bool),
            ("small", SmallInC),
            ("narrow", ctypes.c_int32),
            ("vector", ctypes.c_double * 3),
            ("shorts", ctypes.c_int16 * 3),
        )

    assert Mixed.dtype == np.dtype(MixedInC)
    assert not np.resize(Small.zeros(1), 3)[2].flag
    with pytest.raises(ValueError, match="flog"):
        Mixed.new().flog = True


def test_mypy_reports_a_misspelt_field_in_a_routine(tmp_path):
    from starloop.fsw.estimator.filter import propagation

    typos = {
        "motion.coasting": "motion.costing",  # of a parameter
        "walk.density": "walk.densty",  # of an element of a span
        "model.at.rate": "model.at.rates",  # of a record in a record
        "term.tau": "term.size",  # numpy's scalars have this attribute, and a record does not
    }
    source = inspect.getsource(propagation)
    for right, wrong in typos.items():
        source = source.replace(right, wrong, 1)
    (tmp_path / "misspelt.py").write_text(source, encoding="utf-8")
    mypy = [
        sys.executable,
        "-m",
        "mypy",
        "--cache-dir",
        tmp_path / "cache",
        tmp_path / "misspelt.py",
    ]
    lines = subprocess.run(mypy, cwd=ROOT, capture_output=True, text=True).stdout.splitlines()
    errors = [line for line in lines if ": error:" in line]
    assert len(errors) == len(typos), lines
    for wrong in typos.values():
        assert any(f'has no attribute "{wrong.rpartition(".")[2]}"' in line for line in errors)
