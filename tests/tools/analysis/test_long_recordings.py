"""Long recordings are worked on in parts, with the same results and in bounded memory."""

import json
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from harness import starloop
from scipy.spatial.transform import Rotation
from slewing import Sensors

from starloop.bus.recording import Recorder, Recording
from starloop.tools.analysis import thinning
from starloop.tools.analysis.flight import load_flight
from starloop.tools.analysis.report.document import write_report
from starloop.tools.analysis.report.estimates import FAMILIES
from starloop.tools.analysis.smooth import passes
from starloop.tools.cli import align, report, smooth
from starloop.tools.ground.passes import steps
from starloop.tools.ground.passes.filtering import Options

DAY_S = 86_400


def use_small_parts(monkeypatch):
    monkeypatch.setattr(thinning, "BLOCK_ROWS", 700)
    monkeypatch.setattr(thinning, "MOST_ROWS", 2000)
    monkeypatch.setattr(steps, "PART_BLOCKS", 1)
    monkeypatch.setattr(passes, "HELD_PARTS", 1)


@pytest.mark.parametrize("gyros", [0, 1, 2])
def test_the_smoother_gives_the_same_in_parts_through_gaps_and_restarts(monkeypatch, gyros):
    make = Sensors(gyros)
    tracker = make.tracker(hz=5)
    jump = Rotation.from_rotvec(np.outer(tracker.t > 330, [0.1, 0, 0]))
    tracker = replace(tracker, q=(jump * Rotation.from_quat(tracker.q)).as_quat())
    tracker = tracker.take((tracker.t > 70) & (np.abs(tracker.t - 300) > 30))
    rates = {f"gyro{k}": make.gyro(matrix_sigma=1e-4) for k in range(gyros)}
    rates = {name: one.take(np.abs(one.t - 150) > 20) for name, one in rates.items()}

    def smoothed():
        made = passes.Smoother({"st": tracker}, rates, np.arange(0, 600, 0.1), Options(), 0.2)
        return made, list(made.batches())

    whole, (expected,) = smoothed()
    use_small_parts(monkeypatch)
    parted, batches = smoothed()
    assert len(batches) > 5 and parted.restarts == whole.restarts
    assert whole.restarts or not gyros
    np.testing.assert_array_equal(parted.fused["st"], whole.fused["st"])
    for name, column in expected.columns.items():
        found = np.concatenate([batch[name] for batch in batches])
        np.testing.assert_allclose(found * 1.0, column, rtol=1e-6, atol=1e-9 * np.max(column))


def numbers(value):
    """The leaves of a result, in order."""
    if isinstance(value, dict | list | np.ndarray):
        return [
            x
            for item in (value.values() if isinstance(value, dict) else value)
            for x in numbers(item)
        ]
    return [value]


@pytest.mark.parametrize("disorder", [False, True])
def test_a_streamed_report_equals_that_of_the_whole_flight(tmp_path, monkeypatch, disorder):
    log, page = tmp_path / "log.mcap", tmp_path / "page.html"
    starloop("simulate", "--duration", 70, "--thin", "truth=37", "--out", log)
    if disorder:
        recording, log = Recording(log), tmp_path / "shuffled.mcap"
        entries = list(recording.entries())
        with Recorder(log, recording.header) as recorder:
            for entry in entries[9000:] + entries[:9000]:
                recorder.write(*entry)
    expected = write_report(load_flight(log, duration_s=60, topics=None), page, "whole")
    use_small_parts(monkeypatch)
    flight = load_flight(log, duration_s=60, topics=None, streamed=FAMILIES)
    assert set(flight.streams) == (set() if disorder else {"truth", "attitude"})
    assert numbers(write_report(flight, page, "streamed")) == pytest.approx(numbers(expected))
    assert expected["error_budget"]["phases"]["sunlight"]["error_arcsec"].min() > 0


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    paths = {seconds: tmp_path_factory.mktemp("logs") / "log.mcap" for seconds in (200, 400)}
    for seconds, path in paths.items():
        starloop("simulate", "--duration", seconds, "--out", path)
    return paths


@pytest.mark.parametrize("module", [align, smooth, report])
def test_memory_grows_by_less_than_2_gb_a_day(logs, tmp_path, monkeypatch, module):
    use_small_parts(monkeypatch)
    # All that has a bound must be full in the shorter recording.
    monkeypatch.setattr(Recording.decoded, "__defaults__", (500,))
    monkeypatch.setattr(Recording, "share_reading", lambda *_: None)
    monkeypatch.setattr("starloop.tools.analysis.align.batch.SPAN_FRAMES", 500)
    monkeypatch.setattr("starloop.tools.analysis.report.section.SPANS", 100)
    more = ["--out", str(tmp_path / "out"), "--force"] * (module is not align)

    def peak(*arguments):
        tracemalloc.start()
        try:
            module.command.main([*map(str, arguments), *more], standalone_mode=False)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    module.command.main([str(logs[200]), "--duration", "20", *more], standalone_mode=False)
    per_second = (peak(logs[400]) - peak(logs[200])) / 200
    print(f"{per_second:.0f} bytes a second")
    assert per_second * DAY_S < 2e9


def test_streaming_commands_take_no_more_memory_at_ten_times_the_duration():
    study = Path(__file__).parents[2] / "studies" / "scaling.py"
    options = ["150", "1500", "--only", "replay,estimate,info,diff,export", "--json"]
    found = json.loads(subprocess.check_output([sys.executable, study, *options]))
    growth = {name: long["peak_mb"] / short["peak_mb"] for name, (short, long) in found.items()}
    assert len(growth) == 6 and max(growth.values()) < 1.2, growth
