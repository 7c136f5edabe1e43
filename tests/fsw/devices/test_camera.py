"""The camera against closed forms, and the tracker that works from its pixels."""

import json
import subprocess
import sys

import numpy as np
import pytest
import skies
from emulation import MOUNT, output_of, scenario_with, turns
from harness import starloop
from live import recorded
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

from starloop.bus.batch import Batch
from starloop.bus.errors import InputError
from starloop.fsw.camera.imager import Imager
from starloop.fsw.camera.spots import Detector
from starloop.fsw.devices.tracker import Camera
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.scenario import load_scenario
from starloop.fsw.units import ARCSEC
from starloop.fsw.world.sky import Sky

TRACKER = {"type": "tracker", "rate_hz": 4, "fov_deg": 15, "camera": {}}
TURNING = {
    "initial_q": "random",
    "profile": [{"mode": "spin", "rate_deg_per_s": [0.12, 0.16, 0], "transition_s": 0.1}],
}


def track(faults=(), world=TURNING, seed=1, **keys):
    faults = [{"sensor": "it", **fault} for fault in faults]
    batches = output_of(scenario_with(TRACKER | keys, world=world, faults=faults, seed=seed))
    return {batch.topic.partition("/")[0]: batch for batch in batches}


def taste_per_dof(frames):
    return (
        frames["taste"][frames["valid"]].sum() / (2 * frames["n_stars"][frames["valid"]] - 3).sum()
    )


def test_a_star_has_its_place_light_width_and_smear_and_the_pixels_their_noise():
    keys = Camera(pixels=(256, 128), hot_pixels=0, false_stars=0, bits=16, distortion=0.05)
    focal, half_diagonal, rng = 128 / np.tan(0.1), np.hypot(128, 64), np.random.default_rng(1)
    ray = np.array([100 * (1 + 0.05 * (100 / half_diagonal) ** 2), 0, focal])
    star = Sky(np.array([1]), ray[None] / np.linalg.norm(ray), np.array([1.0]))
    imager = Imager(keys, 0.2, 0.1, star, rng)
    imager.expose(np.array([0, 0, 0, 1.0]), np.array([0.05, 0, 0]), rng)
    electrons = imager.image * imager.gain
    dark = electrons[:, :200]
    assert dark.var() == pytest.approx(10**2 + 100 * 0.1, rel=4 * np.sqrt(2 / dark.size))
    light = (electrons - dark.mean())[56:72, 222:234]
    y, x = np.mgrid[56:72, 222:234] + 0.5
    assert light.sum() == pytest.approx(2e5 * 10**-0.4, rel=0.015)
    assert [np.average(v, weights=light) for v in (x, y)] == pytest.approx([228, 64], abs=0.04)
    smear = 0.05 * 0.1 * focal / (1 + 0.05 * (100 / half_diagonal) ** 2)
    variances = [np.average(v**2, weights=light) for v in (x - 228, y - 64)]
    assert variances == pytest.approx([13 / 12, 13 / 12 + smear**2 / 12], rel=0.1)


@pytest.mark.parametrize("psf", [0.7, 1.5, 3])
def test_centroids_scatter_by_their_sigma_and_hot_pixels_and_edges_are_no_stars(psf):
    rng = np.random.default_rng(2)
    places = np.mgrid[40:760:48, 40:760:48].reshape(2, -1).T + rng.random((225, 2))
    image = skies.paint((800, 900), places, np.full(225, 600 * psf), rng, psf)
    image[16:784:48, 16:784:48] = 20_000
    image[:, 850:] += 300
    spots = Detector(900, 800, 225).find(image, noise=5.0).copy()
    found = np.column_stack([spots["x"], spots["y"]])
    misses = np.linalg.norm(found[:, None] - places, axis=2).min(axis=1)
    assert len(spots) == 225 and misses.max() < 1
    assert chi2.ppf(1e-3, 450) < np.sum((misses / spots["sigma"]) ** 2) < chi2.isf(1e-3, 450)


def test_the_noise_is_measured_beside_a_star():
    image = skies.paint((200, 200), [(100, 100)], [5000], np.random.default_rng(3), noise=8.0)
    spot = Detector(200, 200, 1).find(image)[0]
    assert (spot["background"], spot["noise"]) == pytest.approx((500, 8), abs=2)


def test_from_any_attitude_frames_are_valid_and_their_errors_are_as_stated():
    frames, nees = [], []
    for seed in range(12):
        scenario = load_scenario(
            "camera", [f"seed={seed}", "duration_s=5", f"sensors.st1.mount={MOUNT}"]
        )
        batches = [batch for block in simulate(scenario, estimate=False) for batch in block]
        truth, own = (
            Batch.join([b for b in batches if b.topic == t]) for t in ("truth", "tracker/st1")
        )
        frames.append(own := own.where(own["valid"]))
        true_q = Rotation.from_quat(truth["q"][np.rint(own["t"] * 100).astype(int)])
        errors = turns((true_q * Rotation.from_quat(MOUNT)).as_quat(), own["q"])
        nees += [*np.einsum("ni,nij,nj->n", errors, own["inv_cov"].reshape(-1, 3, 3), errors)]
    assert len(nees) > 0.95 * 12 * 20
    assert 0.8 < taste_per_dof(Batch.join(frames)) < 1.3
    assert chi2.ppf(1e-3, 3 * len(nees)) < sum(nees) < chi2.isf(1e-3, 3 * len(nees))


def test_the_stars_are_regained_in_the_first_frame_after_a_blinding_or_a_jump():
    jump = {"kind": "misalignment_step", "start_s": 8, "size_arcsec": 7200}
    out = track([{"kind": "blinding", "start_s": 3, "duration_s": 2}, jump])
    frames, previews = out["tracker"], list(out["frame"].messages())
    assert np.array_equal(frames["valid"], (frames["t"] < 3) | (frames["t"] >= 5))
    assert [m["t"] for m in previews if m["mode"] == "lost"] == [0, 3, 4, 5, 8]
    assert set(previews[3]["preview"]) == {127}
    shown = np.reshape(previews[1]["preview"], (-1, previews[1]["columns"]))
    x, y = previews[1]["centroids"][:2]
    assert shown[int(y) // 16, int(x) // 16] > 60 > np.median(shown)
    assert previews[1]["star_ids"] == frames["star_ids"][4].tolist()


def test_taste_tells_of_a_wrong_calibration_and_removes_a_wrong_star():
    calibrated = track(camera={"distortion": 0.03, "pixels": [1024, 768]})["tracker"]
    assert calibrated["valid"].all() and taste_per_dof(calibrated) < 1.3
    wrong = track(camera={"true_distortion": 0.001}, taste_false_alarm=0)["tracker"]
    assert taste_per_dof(wrong) > 3
    frames = track([{"kind": "misidentified_star", "start_s": 5}])["tracker"]
    assert frames["valid"].all() and frames["n_stars"][20:].max() == 9
    assert frames["star_ids"][19, 0] not in frames["star_ids"][20]


def test_a_dark_frame_or_one_that_the_calibration_cannot_explain_is_invalid():
    dark = {"zero_magnitude_e_per_s": 1, "hot_pixels": 0}
    for camera, reason in (dark, "few_stars"), ({"true_distortion": 0.2}, "no_pattern"):
        frames = track(camera=camera | {"pixels": [512, 512]}, rate_hz=1)["tracker"]
        assert {message["reason"] for message in frames.messages()} == {reason}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"fov_deg": 90}, "from 5 to 60"),
        ({"output": "quaternion"}, "full"),
        ({"camera": {"exposure_s": 1}}, "longer than"),
        ({"camera": {"pixels": 512}}, "width, height"),
    ],
)
def test_a_camera_that_cannot_be_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        scenario_with(TRACKER | keys)


def test_processes_give_the_same_frames_as_a_simulation(tmp_path):
    ports = "--telemetry", "tcp://127.0.0.1:*", "--inbound", "tcp://127.0.0.1:*"
    starloop("simulate", "camera", "--duration", 3, "--out", tmp_path / "a.mcap")
    starloop(
        "run", "camera", "--duration", 3, "--speed", "max", "--out", tmp_path / "b.mcap", *ports
    )
    starloop("diff", tmp_path / "a.mcap", tmp_path / "b.mcap")


def test_a_scenario_without_a_camera_loads_none_of_it():
    code = (
        "import sys; from starloop.tools import api; from starloop.fsw.runtime import inline;"
        "from starloop.fsw.scenario import load_scenario as load;"
        "list(inline.simulate(load('demo', ['duration_s=1']), estimate=False));"
        "assert not {'starloop.fsw.camera', 'PIL'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_precision_finds_the_noise_that_a_camera_states_for_itself(tmp_path):
    starloop("simulate", "camera", "--duration", 20, "--out", out := tmp_path / "a.mcap")
    found = json.loads(starloop("precision", out, "--json").stdout)["sigma_arcsec"]["st1"]
    frames = [frame for frame in recorded(out, "tracker/st1") if frame["valid"]]
    stated, dof = np.mean([f["sigma"] for f in frames]), sum(2 * f["n_stars"] - 3 for f in frames)
    assert found * ARCSEC == pytest.approx(stated, rel=4 / np.sqrt(2 * dof))
