import json

import numpy as np
import pytest
from flights import flight_of, import_sentinel2, misaligned, record
from harness import starloop
from scipy.stats import chi2

from starloop.fsw.scenario import load_scenario
from starloop.fsw.units import ARCSEC
from starloop.tools.analysis.align.summary import align_flight
from starloop.tools.analysis.precision.summary import flight_precision
from starloop.tools.api import read_topic
from starloop.tools.validation.papers.figures import fly


def result_of(*args):
    return json.loads(starloop(*args, "--json").stdout)


@pytest.fixture(scope="module")
def sentinel2(tmp_path_factory):
    return import_sentinel2(tmp_path_factory.mktemp("sentinel2") / "flight.mcap")


@pytest.mark.parametrize("method", ["batch", "filter", "two-stage"])
def test_a_wrong_mount_of_sentinel2_is_recovered(sentinel2, method):
    theta = np.array([60, -48, 64])  # 100 arcsec
    wrong = misaligned(load_scenario("sentinel2").sensors["st2"].mount, -theta * ARCSEC)
    mount = f"sensors.st2.mount={wrong.as_quat().tolist()}"
    result = result_of("align", sentinel2, "--method", method, "--set", mount)
    assert np.linalg.norm(result["relative_arcsec"]["st2"] - theta) < 2
    assert result["relative_arcsec"]["st1"] == [0, 0, 0]
    assert [e["observable"] for e in result["eigenmisalignments"]] == [False] * 3 + [True] * 3


def test_the_precision_of_sentinel2s_trackers(sentinel2):
    sigmas = result_of("precision", sentinel2)["sigma_arcsec"]
    for x, y, z in (sigmas["st1"], sigmas["st2"]):
        assert 1 < x < 2 and 1 < y < 2 and 7 < z < 14


def test_the_corrected_scenario_leaves_no_misalignment(tmp_path):
    flight = flight_of(
        "duration_s=60",
        "sensors.st2.true_misalignment_arcsec=[900, -500, 200]",
        'sensors.mag={type="mag", bias_sigma_nt=300, sigma_nt=5}',
    )
    log, out = record(flight, tmp_path / "log.mcap"), tmp_path / "corrected.toml"
    text = starloop("align", log, "--method", "filter", "--out", out).stdout
    assert all(
        word in text for word in ("Launch shock", "Eigenmisalignment", "bias_nt", "scale_ppm")
    )
    assert np.abs(align_flight(fly(load_scenario(out))).relative[1]).max() < 2 * ARCSEC
    left = result_of("align", log, "--scenario", out)["relative_arcsec"]["st2"]
    assert np.abs(left).max() < 1
    replayed = tmp_path / "replayed.mcap"
    starloop("replay", log, "--estimate", "--scenario", out, "--speed", "max", "--out", replayed)
    assert read_topic(replayed, "innovation/st2")["fused"].mean() > 0.99
    assert "already exists" in starloop("align", log, "--out", out, status=2).stderr
    assert "also an input" in starloop("align", log, "--out", log, "--force", status=2).stderr


def test_data_that_cannot_answer_prints_no_number(tmp_path):
    log = record(flight_of(name="taste"), tmp_path / "one.mcap")
    assert "stars" in starloop("precision", log).stdout
    for args, cause in [
        (["align", log], "two attitude sensors"),
        (["precision", log, "--from", "quaternions", "--duration", 1], "too few"),
    ]:
        done = starloop(*args, status=2)
        assert not done.stdout
        assert "one.mcap" in done.stderr and cause in done.stderr


def test_align_and_precision_take_a_known_clock_offset_off_the_time_tags():
    usual = "duration_s=160", "sensors.st2.true_misalignment_arcsec=[40, -30, 20]"
    late = "sensors.st2.clock_offset_s=0.25", "sensors.gyro.clock_offset_s=-0.5"
    flights = flight_of(*usual), flight_of(*usual, *late)
    assert flights[1].topics["tracker/st2"]["t"][0] > flights[0].topics["tracker/st2"]["t"][0] + 0.2
    for method in ("batch", "filter"):
        expected, found = (align_flight(flight, method).relative for flight in flights)
        np.testing.assert_allclose(found, expected, atol=1e-8)
    expected, found = (flight_precision(f, "quaternions")["sigma_arcsec"]["st2"] for f in flights)
    np.testing.assert_allclose(found, expected, rtol=1e-2)


def test_alignment_error_bars_cover_declared_correlated_errors():
    slow = "sensors.st2.correlated=[{sigma_arcsec=[5, 5, 30], tau_s=300}]"
    squares = []
    for seed in range(20):
        found = align_flight(fly(load_scenario("demo", [slow, "duration_s=20", f"seed={seed}"])))
        error = found.relative[1]
        squares.append(error @ np.linalg.solve(found.relative_cov[3:, 3:], error))
    assert chi2.ppf(1e-3, 60) < sum(squares) < chi2.ppf(1 - 1e-3, 60)
