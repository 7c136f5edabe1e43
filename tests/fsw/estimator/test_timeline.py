"""When inputs arrive, and how time is cut into calls, must not matter."""

import numpy as np
import pytest
from emulation import angles, command
from estimation import Run, by_topic, sensed, shipped

from starloop.bus.batch import Batch
from starloop.bus.codec import pack, validate
from starloop.bus.messages import kind_of
from starloop.fsw.estimator.estimator import Estimator
from starloop.fsw.scenario import parse_scenario
from starloop.fsw.units import ARCSEC

SLEWING = "world.profile.0.duration_s=1", "sensors.st2.phase_s=0.033"


def each_message(scenario, data):
    return [(t, m) for t in map(scenario.topic, scenario.sensors) for m in data[t].messages()]


@pytest.mark.parametrize("seed", range(5))
def test_any_order_of_arrival_gives_the_same_estimate_once_all_is_in(seed):
    scenario = shipped("demo", *SLEWING, duration_s=6, seed=seed)
    data, random = sensed(scenario), np.random.default_rng(seed)
    estimator = Estimator(scenario)
    for topic, message in each_message(scenario, data):
        for _ in range(random.integers(1, 3)):
            due = message["t"] + (random.uniform(-0.2, 0.5) if message["t"] < 5 else 0)
            estimator.push_message(topic, message, due)
    shuffled = estimator.advance(6)[0]
    in_order = Estimator(scenario)
    for topic, message in each_message(scenario, data):
        in_order.push_message(topic, message, message["t"])
    expected = in_order.advance(6)[0]
    assert (shuffled["q"][300] != expected["q"][300]).any()
    assert list(shuffled.messages())[-1] == list(expected.messages())[-1]


def test_a_measurement_is_fused_up_to_max_delay_and_no_later():
    for latency_s, reasons in ((0.5, {"started", "fused"}), (0.52, {"late"})):
        settings = [f"sensors.{name}.latency_s={latency_s}" for name in ("st1", "st2")]
        run = Run(shipped("demo", *settings, duration_s=3))
        assert set(run.reasons("st1")) == reasons
        assert run.attitude["valid"].any() == ("fused" in reasons)
        assert (run.estimator.late > 0) == ("late" in reasons)


def test_time_tags_far_off_change_nothing():
    scenario = shipped("cubesat", duration_s=20)
    clean, estimator = Run(scenario), Estimator(scenario)
    for topic, message in each_message(scenario, clean.data):
        estimator.push_message(topic, message)
        for offset in (-3e9, -5.0, 5.0, 3e9):
            stray = {**message, "t": message["t"] + offset, "ref": None}
            estimator.push_message(topic, stray, message["t"])
    assert list(estimator.advance(20)[0].messages()) == list(clean.attitude.messages())


def test_single_ticks_and_blocks_give_the_same_messages():
    scenario = shipped("demo", *SLEWING, "sensors.gyro.rate_hz=30", duration_s=4)
    whole, estimator = Run(scenario), Estimator(scenario)
    for topic, message in each_message(scenario, whole.data):
        estimator.push_message(topic, message)
    packed, batches = [], []
    for tick in range(401):
        packed.append(estimator.tick())
        batches += estimator.collect() if tick % 7 == 0 else []
    assert packed == [pack(message) for message in whole.attitude.messages()]
    rest = by_topic(batches + estimator.finish())
    assert set(rest) == set(whole.topics) - {"attitude"}
    for topic, batch in rest.items():
        assert list(batch.messages()) == list(whole[topic].messages())
        for message in batch.messages():
            validate(kind_of(topic), message)


def test_consumed_lists_each_input_at_the_tick_that_took_it():
    run = Run(shipped("demo", duration_s=1), commands=[command(0.295, "reset")])
    ticks = list(run["consumed"].messages())
    assert [tick["fresh"] for tick in ticks] == [True] + [False] * 100
    assert (ticks[29]["sensors"], ticks[29]["times"]) == ([0], [0.29])
    assert (ticks[30]["sensors"], ticks[30]["times"]) == ([-1, 0, 1, 2], [0.295, 0.3, 0.2, 0.2])


@pytest.mark.parametrize("by_tick", [False, True])
def test_a_flood_in_one_tick_is_accounted_for_and_passes(by_tick):
    scenario = shipped("demo", duration_s=3)
    data, estimator = sensed(scenario), Estimator(scenario)
    for topic, message in each_message(scenario, data):
        estimator.push_message(topic, message)
    frame = next(data["tracker/st1"].messages())
    for i in range(5000):
        q = np.add(frame["q"], [1e-9 * i, 0, 0, 0]).tolist()
        estimator.push_message("tracker/st1", {**frame, "t": 0.95 + i * 1e-5, "q": q}, 1.0)
    if by_tick:
        for _ in range(200):
            estimator.tick()
    output = by_topic(estimator.advance(3) + estimator.finish())
    assert len(output["innovation/st1"]) == 5000 + len(data["tracker/st1"])
    assert output["innovation/st1"]["fused"][-10:].all()
    assert angles(output["attitude"]["q"][-1], data["truth"]["q"][-1]) < 10 * ARCSEC


@pytest.mark.parametrize("q", ["[1,0,0,0]", "[0,1,0,0]", "[0,0,1,0]", "[0,0,0,1]", "random"])
def test_it_starts_from_the_first_frame_at_any_attitude_and_is_not_valid_before(q):
    settings = f"world.initial_q={q}", "sensors.st1.phase_s=0.05", "sensors.st1.latency_s=0.2"
    run = Run(shipped("slews", *settings, duration_s=2))
    np.testing.assert_array_equal(run.attitude["valid"], run.t >= 0.25)
    assert run.nees(0.25).max() < 20


def test_the_covariance_grows_while_the_rate_is_held():
    settings = "st1.rate_hz=0.1", "st2.rate_hz=0.1", "gyro.bias_sigma_deg_per_h=0"
    run = Run(shipped("sentinel2", *(f"sensors.{s}" for s in settings), duration_s=9))
    variance = run.attitude["cov"][(run.t > 4.95) & (run.t < 6.05), 0]
    assert (np.diff(variance[:-1]) > 0).all()
    assert variance[0] < variance[-1] < variance[-2]


def test_without_a_gyro_it_follows_the_tracker():
    spin = {"profile": [{"mode": "spin", "rate_deg_per_s": [0.3, 0.2, -0.4]}]}
    tables = {"duration_s": 30, "world": spin, "sensors": {"st": {"type": "tracker"}}}
    run = Run(parse_scenario(tables))
    # One frame gives no rate.
    np.testing.assert_array_equal(run.attitude["valid"], run.t >= 0.1)
    assert run.nees(0.1).max() < 30.7
    assert run.worst_arcsec(30) < 60
    np.testing.assert_allclose(np.degrees(run.attitude["rate"][-1]), [0.3, 0.2, -0.4], atol=0.005)


def test_a_missing_reference_is_computed_from_the_orbit():
    scenario = shipped("cubesat", duration_s=30)
    given = Run(scenario)
    for topic in ("sun/sun", "mag/mag"):
        columns = given.data[topic].columns
        given.data[topic] = Batch(topic, {k: v for k, v in columns.items() if k != "ref"})
    np.testing.assert_array_equal(Run(scenario, given.data).attitude["q"], given.attitude["q"])


def test_a_magnetometer_that_gives_unit_vectors_is_used_for_its_direction():
    scenario = shipped("cubesat", "sensors.mag.bias_sigma_nt=0", duration_s=100)
    data = sensed(scenario)
    data["mag/mag"]["obs"][:] /= np.linalg.norm(data["mag/mag"]["obs"], axis=1, keepdims=True)
    run = Run(scenario, data)
    assert set(run.reasons("mag", 1)) == {"fused"}
    assert run.nees(100)[0] < 16
