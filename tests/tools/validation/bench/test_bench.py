"""That the benchmark runs and reports truly. How fast anything is, no test asserts."""

import importlib.util
import json
import subprocess
import sys

import pytest
from harness import missing, starloop

from starloop.tools.validation.bench.result import Result, interleaved


def test_contenders_take_turns_and_the_warm_up_is_left_out():
    calls, costs = [], iter([900, 900, 1, 10, 2, 30, 9, 20])

    def timer(name):
        return lambda: calls.append(name) or next(costs)

    assert interleaved(timer("a"), timer("b"), rounds=3) == [2, 20]
    assert calls == ["a", "b"] * 4


@pytest.mark.parametrize(
    ("peer_us", "target", "ratio", "met"),
    [
        (8.0, {"speedup": 3}, 4.0, True),
        (4.0, {"speedup": 3}, 2.0, False),
        (1.6, {"allowance": 1.5}, 1.25, True),
        (1.0, {"allowance": 1.5}, 2.0, False),
        (1.0, {}, 2.0, None),
        (None, {"speedup": 3}, None, None),
    ],
)
def test_verdicts(peer_us, target, ratio, met):
    result = Result("work", 2.0, "peer", peer_us, "note", **target)
    assert (result.ratio, result.met) == (ratio, met)


@pytest.mark.timeout(600)
def test_rows_are_measured_beside_their_real_peers_and_floors():
    if not all(map(importlib.util.find_spec, ("Basilisk", "filterpy"))):
        missing("the peers are not installed: pip install -e '.[bench]'")
    names = ["filter", "imm", "quest", "smoother", "latency", "lateness"]
    rows = json.loads(starloop("bench", *names, "--json", timeout=580).stdout)["rows"]
    assert list(rows) == names
    for row in rows.values():
        faster = row["peer_us"] / row["ours_us"]
        assert row["ratio"] == pytest.approx(faster if row["speedup"] else 1 / faster)


def test_the_commands_are_timed_beside_their_floors():
    small = "from starloop.tools.cli import bench_commands as b; b.DURATION_S, b.ROWS = 5, 2000"
    code = f"{small}; from starloop.tools.cli.main import main; main()"
    command = [sys.executable, "-c", code, "bench", "simulate", "replay", "import", "--json"]
    rows = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["rows"]
    assert [row["allowance"] for row in rows.values()] == [2, 3, 4]
    for row in rows.values():
        assert row["ratio"] == pytest.approx(row["ours_us"] / row["peer_us"]) and row["ratio"] > 1
