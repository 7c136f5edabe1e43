"""`align` from mounts that are wholly wrong."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from unknown_spacecraft import ARCSEC, nadir, slews

from starloop.tools.api import Attitudes, InputError, Rates, estimate_alignment

METHODS = ["batch", "filter", "two-stage", "friedland"]


def unmounted(seed, motion, axes=(1, 1, 1)):
    """Two trackers whose mounts are left at the identity, a gyro, and the true relative turn."""
    rng = np.random.default_rng(seed)
    attitude, mounts = motion(rng, 300), Rotation.random(2, rng)
    trackers = {}
    for name, mount, phase in zip(("st1", "st2"), mounts, (0.5, 0.7), strict=True):
        t = np.arange(phase, 299, 0.5)
        noise = Rotation.from_rotvec(rng.normal(0, 5 * ARCSEC, (len(t), 3)))
        q = (attitude(t) * mount * noise).as_quat()
        trackers[name] = Attitudes(t, q, np.eye(3) * (5 * ARCSEC) ** 2)
    t = np.arange(1, 3000) / 10
    rate = (attitude(t - 0.1).inv() * attitude(t)).as_rotvec() * 10 * axes
    rate += rng.normal(0, 1e-6 * 10**0.5, rate.shape)
    return trackers, Rates(t, 0.1, rate, 1e-6, 1e-9, 5e-6), mounts[0].inv() * mounts[1]


def assert_right(alignment, relative):
    error = (Rotation.from_rotvec(-alignment.relative[1]) * relative.inv()).as_rotvec()
    sigma = np.sqrt(np.diag(alignment.relative_cov)[3:])
    assert np.all(np.abs(error) < 4.5 * sigma) and np.all(sigma < 2 * ARCSEC)


@pytest.mark.parametrize("motion", [slews, nadir])
@pytest.mark.parametrize("method", METHODS)
def test_the_relative_mount_is_right_and_no_absolute_one_is_claimed(method, motion):
    trackers, gyro, relative = unmounted(METHODS.index(method), motion)
    alignment = estimate_alignment(trackers, gyro, method)
    assert_right(alignment, relative)
    assert np.sqrt(np.diag(alignment.absolute_cov)).min() > 0.1
    assert "starloop fit" in alignment.notes[0]


def test_a_reversed_gyro_axis_is_named():
    trackers, gyro, relative = unmounted(5, slews, axes=(1, -1, 1))
    with pytest.raises(InputError, match="axis of the gyro is reversed"):
        estimate_alignment(trackers, gyro, "two-stage")
    assert_right(estimate_alignment(trackers, gyro, "batch"), relative)


@pytest.mark.parametrize("method", METHODS)
def test_trackers_of_different_flights_are_refused(method):
    trackers, gyro, _ = unmounted(1, slews)
    trackers["st2"] = unmounted(2, slews)[0]["st2"]
    with pytest.raises(InputError, match="fit no fixed alignment"):
        estimate_alignment(trackers, gyro, method)
