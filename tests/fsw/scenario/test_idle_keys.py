"""A key of a fault either has an effect or is warned of, and advice names the same quantity."""

import pytest
from emulation import TUMBLE, output_of, truth_of

from starloop.bus.codec import pack
from starloop.bus.errors import InputError
from starloop.fsw.devices.faults import Fault
from starloop.fsw.devices.sensor import Sensor
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.scenario import load_scenario, parse_scenario, shipped_scenarios
from starloop.fsw.world.world import World

FAULT_KEYS = {
    "start_s": 0.7, "duration_s": 0.5, "size_deg_per_h": 7, "size_arcsec": 7000, "size_nt": 7,
    "size": 7, "size_ppm": 7, "ramp_s": 7, "factor": 2, "limit_deg_per_s": 0.07, "limit_nt": 7,
    "offset_s": 0.07, "drift_ppm": 7, "delay_s": 0.7, "probability": 0.9, "gain": 0.7,
    "friction_nm": 0.0007,
}  # fmt: skip
# Each looks at the Sun or at stars, or is driven, from the start.
DEVICES = {
    "gyro": {"type": "gyro"},
    "tracker": {"type": "tracker", "sun_exclusion_deg": 0, "earth_exclusion_deg": 0},
    "star": {"type": "star", "rate_hz": 10, "sun_exclusion_deg": 0, "earth_exclusion_deg": 0},
    "sun": {"type": "sun", "fov_deg": 360},
    "mag": {"type": "mag"},
    "photodiodes": {"type": "photodiodes"},
    "wheel": {"type": "wheel"},
    "magnetorquer": {"type": "magnetorquer"},
}


def scenario_of(device, fault):
    tables = {"duration_s": 2, "orbit": {}, "faults": [{"sensor": "it", "start_s": 0.2, **fault}]}
    if device in Sensor.registry:
        tables |= {"sensors": {"it": DEVICES[device], "other": {"type": "sun"}}, "world": TUMBLE}
    else:
        tables |= {"sensors": {"other": {"type": "sun"}}, "actuators": {"it": DEVICES[device]}}
    return parse_scenario(tables)


def output(scenario, truth):
    """What the device gives, without the events that only announce its fault."""
    if scenario.actuators:
        world = World(scenario)
        for k in range(20):
            world.push_message("drive/it", {"t": k / 10, "seq": k, "value": 1e-4 * (k + 1)})
        batches = world.advance(2.0)
    else:
        batches = output_of(scenario, truth)
    return [pack(m) for batch in batches if batch.topic != "event" for m in batch.messages()]


def test_every_key_and_type_of_sensor_has_its_row():
    assert {*FAULT_KEYS, "sensor", "kind"} == set(Fault.model_fields)
    assert set(Sensor.registry) <= set(DEVICES)


@pytest.mark.parametrize("device", DEVICES)
def test_each_key_of_each_fault_has_an_effect_or_is_named(device):
    truth, tried = truth_of(scenario_of(device, {"kind": "dropout"})), 0
    for kind in Fault.registry:
        try:
            usual = output(scenario_of(device, {"kind": kind}), truth)
        except InputError as error:
            assert "cannot have the fault" in str(error)
            continue
        for key, value in FAULT_KEYS.items():
            scenario, tried = scenario_of(device, {"kind": kind, key: value}), tried + 1
            named = [text.split()[0] for text in scenario.idle_key_warnings()]
            expected = [f"faults[0].{key}"] if output(scenario, truth) == usual else []
            assert named == expected, (kind, key)
    assert tried >= 3 * len(FAULT_KEYS)


TLE = [
    "1 90210U 22050C   24060.25000000  .00000000  00000-0  00000-0 0  999",
    "2 90210  51.6000 200.0000 0008000  40.0000 320.0000 15.40000000 2000",
]
QUATERNION = 'sensors.st1.output="quaternion"'


@pytest.mark.parametrize(
    ("setting", "idle"),
    [
        ("estimator.kind=mmae", ["estimator.mixing=outputs", "estimator.mean_stay_s=1"]),
        ("estimator.transition=paper", ["estimator.mean_stay_s=1"]),
        (f"orbit={{tle={TLE}}}", ["orbit.altitude_km=900", "orbit.mean_anomaly_deg=90"]),
        ('world.profile=[{mode="slew", q=[0,1,0,9]}]', ["world.profile[0].angle_deg=3"]),
        ("seed=1", ["world.inertia_kg_m2=3", "world.initial_rate_deg_per_s=[1,0,0]"]),
        (QUATERNION, [f"sensors.st1.{k}=5" for k in ("fov_deg", "magnitude_limit", "max_stars")]),
    ],
)
def test_other_tables_name_keys_that_truly_have_no_effect(setting, idle):
    def run(*settings):
        scenario = load_scenario("demo", ["duration_s=1", setting, *settings])
        batches = (batch for block in simulate(scenario) for batch in block)
        named = {text.split()[0] for text in scenario.idle_key_warnings()}
        return named, [pack(message) for batch in batches for message in batch.messages()]

    (before, usual), (named, changed) = run(), run(*idle)
    assert named - before == {text.partition("=")[0] for text in idle}
    assert changed == usual


def test_a_fault_that_cannot_happen_is_named_and_no_shipped_scenario_has_an_idle_key():
    assert (
        "before faults[1] and 22 more"
        in load_scenario("faults", ["duration_s=70"]).idle_key_warnings()[0]
    )
    assert (
        "st1 is external"
        in load_scenario("faults", ["sensors.st1.external=true"]).idle_key_warnings()[0]
    )
    assert [
        text for n in shipped_scenarios() for text in load_scenario(n).idle_key_warnings()
    ] == []


@pytest.mark.parametrize(
    ("key", "meant"),
    [
        ("sensors.st1.sun_exclusion", "sun_exclusion_deg"),
        ("sensors.st1.sun_exlcusion_deg", "sun_exclusion_deg"),
        ("sensors.st1.sun_excl_rad", "sun_exclusion_deg"),
        ("sensors.st1.latency_ms", "latency_s"),
        ("sensors.st1.Sigma_Deg", "sigma_arcsec"),
        ("sensors.gyro.quantization_urad", "quantisation_urad"),
        ("sensors.gyro.bias_sigma_deg_per_s", "bias_sigma_deg_per_h"),
        ("sensors.st1.albedo_exclusion_deg", None),
        ("sensors.st1.mars_exclusion_deg", None),
        ("sensors.st1.min_rate_deg_per_s", None),
        ("sensors.st1.misalignment_arcsec", None),
        ("sensors.st1.clock_jitter_s", None),
        ("sensors.gyro.rate_deg_per_s", None),
        ("sensors.gyro.vrw_rad_per_sqrt_s", None),
        ("orbit.declination_deg", None),
        ("estimator.min_delay_s", None),
    ],
)
def test_a_near_key_is_suggested_only_if_it_is_the_same_quantity(key, meant):
    advice = f"did you mean '{meant}'" if meant else "choose from"
    with pytest.raises(InputError, match=f"unknown key; {advice}"):
        load_scenario("demo", [f"{key}=1"])
