"""Each fault, as the difference from the same run without it."""

import numpy as np
import pytest
from emulation import MOUNT, PERFECT_GYRO, TUMBLE, command, output_of, scenario_with, turns
from scipy import stats
from scipy.spatial.transform import Rotation

from starloop.fsw.units import ARCSEC, DEG, DEG_PER_H, NT

GYRO = {"type": "gyro", "rate_hz": 10, "mount": MOUNT}
TRACKER = {"type": "tracker", "mount": MOUNT}
PLAIN = {**TRACKER, "output": "quaternion"}
SIZE = np.array([100.0, -200.0, 300.0])


def compare(sensor, kind, **keys):
    """The healthy and the faulty messages, and which of the healthy ones are from 3 s to 7 s."""
    fault = {"sensor": "it", "kind": kind, "start_s": 3, "duration_s": 4, **keys}
    healthy, faulty = (
        output_of(scenario_with(sensor, world=TUMBLE, faults=faults))[0] for faults in ([], [fault])
    )
    return healthy, faulty, (healthy["t"] > 2.999) & (healthy["t"] < 6.999)


@pytest.mark.parametrize("kind", ["spike", "bias_step", "bias_ramp"])
@pytest.mark.parametrize("sensor", [GYRO, PLAIN, {"type": "mag"}], ids=lambda s: s["type"])
def test_offsets(sensor, kind):
    sizes = dict.fromkeys(["size_deg_per_h", "size_arcsec", "size_nt"], SIZE.tolist())
    healthy, faulty, during = compare(sensor, kind, ramp_s=2, **sizes)
    t = healthy["t"]
    shape = {"spike": t == 3, "bias_step": during, "bias_ramp": during * (t - 3) / 2}[kind]
    if sensor is PLAIN:
        change = turns(healthy["q"], faulty["q"]) / ARCSEC
    else:
        key, unit = ("rate", DEG_PER_H) if sensor is GYRO else ("obs", NT)
        change = (faulty[key] - healthy[key]) / unit
    assert np.abs(change - np.outer(shape, SIZE)).max() < 0.5


def test_an_offset_turns_the_sun_and_the_stars_of_a_frame():
    healthy, faulty, during = compare({"type": "sun"}, "bias_step", size_arcsec=SIZE.tolist())
    expected = Rotation.from_rotvec(np.outer(during, -SIZE * ARCSEC)).apply(healthy["obs"])
    assert np.abs(faulty["obs"] - expected).max() < 5 * ARCSEC
    healthy, faulty, during = compare(TRACKER, "bias_step", size_arcsec=SIZE.tolist())
    change = turns(healthy["q"], faulty["q"])[during] / ARCSEC
    assert np.median(change, axis=0) == pytest.approx(SIZE, abs=0.1)


def test_noise_growth():
    healthy, faulty, during = compare({**TRACKER, "taste_false_alarm": 0}, "noise_growth", factor=4)
    assert faulty["taste"] / healthy["taste"] == pytest.approx(np.where(during, 16, 1), rel=1e-3)
    _, faulty, during = compare(TRACKER, "noise_growth")
    assert [m["reason"] for m in faulty.messages()] == np.where(during, "taste", "ok").tolist()
    gyro = {**PERFECT_GYRO, "arw_rad_per_sqrt_s": 1e-5}
    healthy, faulty, during = compare(gyro, "noise_growth")
    noise = [batch["rate"] - np.array([0.5, -1, 0.8]) * DEG for batch in (healthy, faulty)]
    assert np.abs(noise[1] - noise[0] * np.where(during, 10, 1)[:, None]).max() < 1e-11


@pytest.mark.parametrize(
    ("sensor", "key", "limit"),
    [(PERFECT_GYRO, "rate", 0.1 * DEG), ({"type": "mag", "sigma_nt": 1e-9}, "obs", 1e4 * NT)],
)
def test_scale_step_and_saturation(sensor, key, limit):
    healthy, faulty, during = compare(sensor, "scale_step", size_ppm=SIZE.tolist())
    assert np.abs((faulty[key] / healthy[key] - 1) * 1e6 - np.outer(during, SIZE)).max() < 1e-3
    healthy, faulty, during = compare(sensor, "saturation")
    assert np.abs(healthy[key][during]).max() > limit
    assert (
        faulty[key] == np.where(during[:, None], healthy[key].clip(-limit, limit), healthy[key])
    ).all()


def test_a_misalignment_step_is_in_body_axes():
    healthy, faulty, during = compare(PLAIN, "misalignment_step", size_arcsec=SIZE.tolist())
    change = Rotation.from_quat(MOUNT).apply(turns(healthy["q"], faulty["q"])) / ARCSEC
    assert np.abs(change + np.outer(during, SIZE)).max() < 0.5
    healthy, faulty, during = compare(PERFECT_GYRO, "misalignment_step", size_arcsec=SIZE.tolist())
    expected = Rotation.from_rotvec(np.outer(during, SIZE * ARCSEC)).apply(healthy["rate"])
    assert np.abs(faulty["rate"] - expected).max() < 1e-14


def test_the_taste_test_removes_a_misidentified_star():
    healthy, faulty, during = compare(TRACKER, "misidentified_star")
    assert faulty["valid"].all()
    assert (faulty["star_ids"][during, :-1] == healthy["star_ids"][during, 1:]).all()
    _, untested, _ = compare({**TRACKER, "taste_false_alarm": 0}, "misidentified_star")
    assert ((untested["taste"] > 1000) == during).all()
    _, pair, _ = compare({**TRACKER, "max_stars": 2}, "misidentified_star")
    assert (pair["valid"] == ~during).all()


@pytest.mark.parametrize("kind", ["tracker", "star", "sun"])
def test_blinding(kind):
    _, faulty, during = compare({"type": kind}, "blinding")
    assert (faulty["valid"] == ~during).all()


def test_a_stuck_sensor_repeats_itself_under_fresh_time_tags():
    healthy, faulty, during = compare(TRACKER, "stuck")
    assert (faulty["t"] == healthy["t"]).all()
    for key in ("q", "taste", "star_ids"):
        assert (faulty[key][during] == healthy[key][30]).all()
        assert (faulty[key][~during] == healthy[key][~during]).all()


def test_a_dropout_is_silent_while_loss_leaves_gaps_in_seq():
    healthy, faulty, during = compare(GYRO, "dropout")
    assert (faulty["rate"] == healthy["rate"][~during]).all()
    assert faulty["seq"].tolist() == list(range(60))
    healthy, faulty, during = compare(PERFECT_GYRO, "loss", probability=0.25)
    lost = np.setdiff1d(healthy["seq"], faulty["seq"])
    low, high = stats.binom.interval(0.999, 400, 0.25)
    assert low < len(lost) < high
    assert during[lost].all()


def test_duplication():
    healthy, faulty, during = compare(GYRO, "duplication", probability=1)
    assert list(faulty.messages()) == list(
        healthy.take(np.arange(100).repeat(1 + during)).messages()
    )


def test_clock_faults_move_the_tag_but_not_the_delivery():
    for kind, keys in (("clock_offset", {"offset_s": -0.25}), ("clock_drift", {"drift_ppm": 2e4})):
        healthy, faulty, during = compare({**PLAIN, "latency_s": 0.1}, kind, **keys)
        error = -0.25 if kind == "clock_offset" else 0.02 * (healthy["t"] - 3)
        assert faulty["t"] == pytest.approx(healthy["t"] + during * error)
        assert (faulty["q"] == healthy["q"]).all()
        arrivals = [m.get("arrival_t", m["t"] + 0.1) for m in faulty.messages()]
        assert arrivals == pytest.approx(healthy["t"] + 0.1)


@pytest.mark.parametrize(("kind", "least", "most"), [("delay", 40, 40), ("reordering", 10, 30)])
def test_held_back_messages_are_overtaken(kind, least, most):
    healthy, faulty, during = compare(GYRO, kind, delay_s=0.35)
    held = ~np.isnan(faulty["arrival_t"])
    assert least <= held.sum() <= most
    assert during[faulty["seq"][held]].all()
    assert (faulty["arrival_t"] - faulty["t"])[held] == pytest.approx(0.35)
    assert (np.diff(np.fmax(faulty["arrival_t"], faulty["t"])) >= 0).all()
    assert (np.diff(faulty["seq"]) < 0).any()
    assert (faulty["rate"][faulty["seq"].argsort()] == healthy["rate"]).all()


def test_a_commanded_fault_is_the_same_as_a_scheduled_one_and_is_announced():
    commands = [
        command(3.0, "inject", sensor="it", kind="loss"),
        command(4.0, "inject", sensor="other", kind="dropout"),
        command(4.0, "inject", sensor="it", kind="blinding"),  # not for a gyro
        command(4.0, "inject", sensor="it", kind="nonsense"),
        command(5.0, "clear", sensor="other"),
        command(6.0, "clear", kind="stuck"),
        command(7.0, "clear"),
    ]
    samples, events = output_of(scenario_with(GYRO, world=TUMBLE), commands=commands)
    assert list(samples.messages()) == list(compare(GYRO, "loss")[1].messages())
    assert [(e["t"], e["name"], e["source"], e["text"]) for e in events.messages()] == [
        (3, "fault_started", "it", "loss started"),
        (7, "fault_ended", "it", "loss ended"),
    ]


def test_clear_spares_a_fault_that_has_not_begun():
    faults = [{"sensor": "it", "kind": "dropout", "start_s": 5}]
    samples, _ = output_of(scenario_with(GYRO, faults=faults), commands=[command(1.0, "clear")])
    assert samples["t"][-1] == 4.9
