"""STARLOOP_INTERPRET=1: the same source as plain Python, against its compiled form."""

import math
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from estimation import by_topic, shipped

from starloop.fsw.jit import interpreter, kernel, simd
from starloop.fsw.runtime.inline import simulate

FLY = """
import pickle, sys
from starloop.fsw.runtime.inline import simulate
with open(sys.argv[1], "rb") as file:
    batches = [batch for block in simulate(pickle.load(file)) for batch in block]
assert not {"numba", "llvmlite"} & sys.modules.keys()
with open(sys.argv[1], "wb") as file:
    pickle.dump(batches, file)
"""
SLOWER = "estimator.rate_hz=10", "sensors.gyro.rate_hz=10"


def short_faults():
    """All its faults, sixty times as soon."""
    scenario = shipped("faults", *SLOWER, duration_s=13)
    faults = [
        fault.model_copy(
            update={"start_s": fault.start_s / 60, "duration_s": fault.duration_s and 0.6}
        )
        for fault in scenario.faults
    ]
    return scenario.model_copy(update={"faults": faults})


@pytest.mark.parametrize(
    ("scenario", "events"),
    [
        (lambda: shipped("demo", duration_s=1.5), {"started"}),
        (lambda: shipped("cubesat", duration_s=15), {"started"}),
        (short_faults, {"started", "fault_started", "rejected", "anomaly", "stale"}),
    ],
    ids=["demo", "cubesat", "faults"],
)
def test_an_interpreted_run_equals_the_compiled_one(tmp_path, scenario, events):
    scenario, file = scenario(), tmp_path / "run.pickle"
    file.write_bytes(pickle.dumps(scenario))
    env = os.environ | {"STARLOOP_INTERPRET": "1"}
    done = subprocess.run(
        [sys.executable, "-c", FLY, file], env=env, capture_output=True, text=True
    )
    assert done.returncode == 0 and not done.stderr, done.stderr
    found = by_topic(pickle.loads(file.read_bytes()))
    expected = by_topic(batch for block in simulate(scenario) for batch in block)

    assert found.keys() == expected.keys()
    assert events <= {event["name"] for event in expected["event"].messages()}
    assert expected["attitude"]["valid"].mean() > 0.5
    # Compiled code fuses multiplications with additions, so the last bits differ.
    np.testing.assert_allclose(found["attitude"]["q"], expected["attitude"]["q"], 0, 1e-12)
    for topic, batch in expected.items():
        for name, column in batch.columns.items():
            if column.dtype.kind == "f":
                scale = np.abs(np.nan_to_num(column)).max(initial=0)
                np.testing.assert_allclose(
                    found[topic][name], column, 0, 1e-6 * scale, err_msg=f"{topic}: {name}"
                )
            else:
                np.testing.assert_array_equal(found[topic][name], column, f"{topic}: {name}")


def element(table, i, j):
    return table[i, j] + table[-1][j]


def eight(table, i, j):
    simd.store(table, 0, 0, simd.load(table, i, j))


@pytest.mark.parametrize(
    ("function", "i", "j"),
    [(element, -1, 0), (element, 0, -1), (element, 2, 0), (eight, -1, 0), (eight, 0, 1)],
)
def test_an_index_out_of_range_raises_at_its_line(function, i, j):
    run, table = interpreter.entry(function), np.ones((2, 8))
    run(table, 1, 0)
    with pytest.raises(IndexError) as raised:
        run(table, i, j)
    (frame,) = (entry for entry in raised.traceback if entry.name == function.__name__)
    assert str(frame.path) == __file__ and "table" in str(frame.statement)


def arithmetic(x, y):
    share = x
    share /= y
    return x / y, share, math.sqrt(x), math.log(y), math.exp(x), x**0.5, y**-2.0, x**2, math.acos(x)


@pytest.mark.parametrize("numbers", [(0.25, 4.0), (0.0, 0.0), (-2.0, 0.0), (1e200, -1.0)])
def test_arithmetic_gives_inf_and_nan_as_compiled_code_does(numbers):
    np.testing.assert_allclose(
        interpreter.entry(arithmetic)(*numbers), kernel(arithmetic)(*numbers)
    )
