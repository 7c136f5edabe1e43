"""The output is the same however time is cut, and each message comes out when it is due."""

from collections import defaultdict

import numpy as np
import pytest
from emulation import (
    MOUNT,
    PERFECT_GYRO,
    TUMBLE,
    angles,
    measure,
    output_of,
    scenario_with,
    truth_of,
)

from starloop.bus.batch import Batch
from starloop.bus.codec import pack, unpack, validate
from starloop.bus.messages import kind_of
from starloop.fsw.devices.faults import Fault
from starloop.fsw.devices.sensor import Sensor
from starloop.fsw.emulators import emulator_of
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.scenario import parse_scenario
from starloop.fsw.units import ARCSEC
from starloop.fsw.world.world import World

SLEW = {"profile": [{"mode": "slew", "axis": [1, 1, 0], "angle_deg": 15, "duration_s": 10}]}
EXACT = {"type": "tracker", "output": "quaternion", "attitude_sigma_arcsec": 1e-9, "mount": MOUNT}
WORLDS = [
    {"dynamics": "rigid_body", "initial_rate_deg_per_s": [1, 2, -1], "rate_hz": 20},
    {
        "rate_hz": 50,
        "repeat": True,
        "initial_q": "random",
        "profile": [
            {"mode": "spin", "duration_s": 0.777},
            {"mode": "nadir", "duration_s": 1},
            {"mode": "slew", "angle_deg": 1, "duration_s": 1.5},
        ],
    },
]


def random_scenario(seed):
    """Every type of sensor at odd rates, with faults of every kind that overlap."""
    rng = np.random.default_rng(seed)
    sensors = {name: {"type": name} for name in ("gyro", "tracker", "star", "sun", "mag")}
    sensors["plain"] = {"type": "tracker", "output": "quaternion"}
    sensors["gyro"] |= {"quantisation_urad": 1, "scale_walk_ppm_per_sqrt_s": 5}
    sensors["gyro"] |= {"channel_axes": [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]]}
    sensors["sun"] |= {"correlated": [{"sigma_arcsec": 99, "tau_s": 1}], "clock_offset_s": -0.02}
    faults = []
    for name, sensor in sensors.items():
        sensor["rate_hz"] = float(rng.choice([7, 10, 33.3, 100]))
        sensor["latency_s"] = float(rng.choice([0, 0.003, 0.1]))
        sensor["phase_s"] = float(rng.choice([0, 0.0137]))
        for kind in [kind for kind, model in Fault.registry.items() if model is Fault]:
            if Fault(sensor=name, kind=kind).fits(Sensor.model_validate(sensor)):
                window = {"start_s": rng.uniform(0, 4), "duration_s": rng.uniform(0.05, 0.8)}
                faults.append({"sensor": name, "kind": kind, **window})
    tables = {"sensors": sensors, "faults": faults, "world": WORLDS[seed % 2]}
    return parse_scenario({"duration_s": 5, "seed": seed, **tables})


def payloads(blocks):
    topics = defaultdict(list)
    for batches in blocks:
        for batch in batches:
            topics[batch.topic] += map(pack, batch.messages())
    return topics


def one_by_one(scenario, times):
    """As on the bus: the truth arrives as single messages."""
    world = World(scenario)
    sensors = [emulator_of(scenario, name) for name in scenario.sensors]
    for t in times:
        batches = world.advance(t)
        truth = [m for batch in batches if batch.topic == "truth" for m in batch.messages()]
        for sensor in sensors:
            for message in truth:
                sensor.push_message("truth", unpack(pack(message)))
            batches += [batch for batch in sensor.advance(t) if batch.topic != "event"]
        yield batches


@pytest.mark.parametrize("seed", range(6))
def test_the_bytes_do_not_depend_on_the_steps(seed):
    scenario = random_scenario(seed)
    whole = payloads(simulate(scenario, estimate=False, block_s=100))
    assert payloads(simulate(scenario, estimate=False, block_s=0.07)) == whole
    for topic, messages in whole.items():
        for payload in messages:
            validate(kind_of(topic), unpack(payload))
    del whole["event"]
    times = np.sort(np.random.default_rng(seed).uniform(0, 5, 400))
    assert payloads(one_by_one(scenario, [*times.tolist(), 5])) == whole


@pytest.mark.parametrize("seed", range(2))
def test_each_message_comes_out_in_the_step_in_which_it_is_due(seed):
    scenario, times = random_scenario(seed), (np.arange(2501) / 500).tolist()
    for t, batches in zip(times, one_by_one(scenario, times), strict=True):
        for batch in batches:
            sensor = scenario.sensors.get(batch.topic.partition("/")[2])
            for message in batch.messages():
                due = message.get("arrival_t", message["t"] + (sensor.latency_s if sensor else 0))
                assert t - 0.002 < due <= t + 1e-7


def test_next_due_names_each_moment_at_which_there_is_something_to_send():
    scenario = scenario_with({"type": "sun", "rate_hz": 3, "latency_s": 0.5})
    sensor = emulator_of(scenario, "it")
    sensor.push(truth_of(scenario))
    for k in range(10):
        due = sensor.next_due
        assert sensor.advance(due - 1e-3) == []
        assert sensor.advance(due)[0]["t"].tolist() == [k / 3]


@pytest.mark.parametrize("latency_s", [0, 0.1])
def test_a_sample_between_truths_is_as_good_as_one_on_them(latency_s):
    sensor = {**EXACT, "rate_hz": 37, "latency_s": latency_s}
    on, between = (measure(sensor, world={**SLEW, "rate_hz": rate}) for rate in (37, 100))
    assert angles(on["q"], between["q"]).max() < 0.001 * ARCSEC


@pytest.mark.parametrize(("with_rate", "limit_arcsec"), [(True, 1e-3), (False, 0.2)])
def test_external_truth_may_be_late_irregular_repeated_and_without_a_rate(with_rate, limit_arcsec):
    dense = list(truth_of(scenario_with(EXACT, world=SLEW)).messages())
    rows = 95 + np.random.default_rng(1).integers(0, 6, 360).cumsum()
    sent = [dict(dense[row]) for row in (*rows[:50], 3, *rows[50:]) if row < len(dense)]
    for index, message in enumerate(sent):
        message["q"] = [value * (-1.01) ** (index % 2) for value in message["q"]]
        if not with_rate:
            del message["rate"]
    scenario = scenario_with(EXACT, world={"external": True})
    (frames,) = output_of(scenario, Batch.from_messages("truth", sent))
    assert (frames["t"][0], frames["seq"][0]) == (1.0, 0)
    assert frames["t"][-1] <= sent[-1]["t"] < frames["t"][-1] + 0.1
    expected = measure(EXACT, world=SLEW)["q"][10 : 10 + len(frames)]
    assert angles(frames["q"], expected)[1:].max() < limit_arcsec * ARCSEC

    sensor, singly = emulator_of(scenario, "it"), []
    for message in sent:
        sensor.push_message("truth", message)
        singly.append(sensor.advance(10))
    assert payloads(singly) == payloads([[frames]])


def test_like_sensors_differ_and_another_sensor_changes_nothing():
    def run(*names):
        tables = {"duration_s": 2, "sensors": {name: {"type": "tracker"} for name in names}}
        return payloads(simulate(parse_scenario(tables), estimate=False))

    both = run("new", "old")
    assert both["tracker/old"] == run("old")["tracker/old"]
    assert not set(both["tracker/old"]) & set(both["tracker/new"])


def test_a_restarted_sensor_has_the_same_errors_and_numbers():
    gyro = {**PERFECT_GYRO, "rrw_rad_per_s_sqrt_s": 1e-5, "scale_sigma_ppm": 5e3}
    faults = [
        {"sensor": "it", "kind": "dropout", "start_s": start_s, "duration_s": 2}
        for start_s in (1, 2, 8)
    ]
    scenario = scenario_with(gyro, world=TUMBLE, faults=faults)
    whole, sensor = output_of(scenario)[0], emulator_of(scenario, "it", start_s=6.0)
    sensor.push(World(scenario, start_s=6.5).advance(10)[0])
    resumed, events = sensor.advance(10)
    whole = whole.take(whole["t"] > 6.505)
    assert (resumed["seq"] == whole["seq"]).all()
    assert np.abs(resumed["rate"] - whole["rate"]).max() < 2e-6
    assert events["t"].tolist() == [8, 10]
