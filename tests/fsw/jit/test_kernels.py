"""Kernels against the same functions run by Python, and their cache."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numba.core.errors import NumbaError

from starloop.fsw.jit import kernel, record_type

ITEM = record_type(count=int, inner=record_type(values=(float, 40)))
USE = """
import sys
import numpy as np
from starloop.fsw.maths.quest import quest
print(quest(np.eye(3), np.eye(3), np.ones(3), 3)[:2], "numba" in sys.modules)
"""
SOLVED = "(True, (0.0, 0.0, 0.0, 1.0))"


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


def use(**env):
    done = subprocess.run(
        [sys.executable, "-c", USE], env=os.environ | env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()[-1]


def test_each_layout_and_type_of_argument_gets_its_own_code():
    table = np.arange(24.0).reshape(4, 6)
    for given in (table, table.T, table[::2, ::-3], table.astype(np.int32), table[:0]):
        for factor in (0.5, np.int64(3)):
            assert weighted(given, factor, True) == weighted.__wrapped__(given, factor, True)


def test_records_are_copied_whole():
    items = np.zeros(4, ITEM)
    items["count"], items["inner"]["values"] = range(4), np.arange(160).reshape(4, 40)
    expected = items[[1, 2, 3, 3]]
    expected["inner"][-1] = items["inner"][0]
    shifted(items, items.copy()[0])
    assert items.tobytes() == expected.tobytes()


def test_a_kernel_can_neither_allocate_nor_write_to_a_read_only_array():
    with pytest.raises(NumbaError, match="zeros"):
        allocating(3)
    items = np.zeros(2, ITEM)
    shifted(items, items[0])
    items.flags.writeable = False
    with pytest.raises(NumbaError, match="readonly"):
        shifted(items, np.zeros(1, ITEM)[0])


def test_cached_code_needs_no_numba_and_damaged_code_is_compiled_again(tmp_path):
    assert use(STARLOOP_CACHE=str(tmp_path)) == f"{SOLVED} True"
    assert use(STARLOOP_CACHE=str(tmp_path)) == f"{SOLVED} False"
    (code,) = tmp_path.glob("kernels/*.o")
    code.write_bytes(code.read_bytes()[:-100])
    assert use(STARLOOP_CACHE=str(tmp_path)) == f"{SOLVED} True"


def test_without_a_writeable_home_the_code_is_kept_where_only_the_user_can_write(tmp_path):
    env = {"STARLOOP_CACHE": f"{os.devnull}/cache", "TMPDIR": str(tmp_path)}
    assert [use(**env), use(**env)] == [f"{SOLVED} True", f"{SOLVED} False"]
    (tmp_path / f"starloop-cache-{os.getuid()}").chmod(0o777)
    assert use(**env) == f"{SOLVED} True"
