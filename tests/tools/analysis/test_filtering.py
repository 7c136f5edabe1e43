from dataclasses import replace

import numpy as np
import pytest
from flights import assert_chi2
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal
from slewing import ARCSEC, Sensors

from starloop.tools.api import Attitudes, InputError, Rates
from starloop.tools.ground.passes.filtering import Options, run_filter


def test_the_likelihood_is_the_joint_normal_density_of_a_spacecraft_at_rest():
    t, sigma, arw, bias_sigma, slow, tau = np.arange(1.0, 41), 1e-4, 2e-5, 1e-5, 8e-5, 6.0
    since = t - t[0]
    cov = sigma**2 * np.eye(40) + slow**2 * np.exp(-np.abs(t - t[:, None]) / tau)
    cov += arw**2 * np.minimum.outer(since, since) + bias_sigma**2 * np.outer(since, since)
    angles = np.random.default_rng(0).multivariate_normal(np.zeros(40), cov, 3)
    q = Rotation.from_rotvec(angles.T).as_quat()
    tracker = Attitudes(t, q, sigma**2 * np.eye(3), correlated=[(slow, tau)])
    found = run_filter({"st": tracker}, Rates(t, 1.0, np.zeros((40, 3)), arw, 0.0, bias_sigma))
    # The first attitude is unknown, so the data is in the differences.
    steps = np.diff(np.eye(40), axis=0)
    expected = multivariate_normal(cov=steps @ cov @ steps.T).logpdf(angles @ steps.T).sum()
    assert found.log_likelihoods["st"][1:].sum() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("kind", ["sun", "photodiode", "magnetometer"])
def test_the_likelihood_peaks_at_the_true_noise_in_spite_of_outliers(kind):
    make = Sensors(1)
    tracker, gyro, other = make.tracker(), make.gyro(hz=2), getattr(make, kind)()
    wrong = (np.arange(len(other.t)) % 50 == 25)[:, None]
    spoilt = replace(other, ref=np.where(wrong, np.roll(other.ref, 1, axis=1), other.ref))

    def run(factor):
        sensors = {"st": tracker, "other": replace(spoilt, sigma=other.sigma * factor)}
        return run_filter(sensors, gyro)

    best = minimize_scalar(
        lambda k: -run(k).log_likelihood, bounds=(0.02, 5), options={"xatol": 0.01}
    )
    dof = other.dof * np.sum(~wrong)
    assert_chi2(dof * best.x**2, dof)
    found = run(1)
    assert np.array_equal(found.fused["other"], ~wrong[:, 0])
    assert_chi2(np.sum(found.innovations["other"][found.fused["other"]] ** 2), dof)


def test_it_gives_each_block_by_sensor_and_name():
    make, terms = Sensors(2), [(5 * ARCSEC, 3.0), (5 * ARCSEC, 100.0)]
    sensors = {"st": make.tracker(correlated=terms, late=0.02, clock_offset_sigma=0.05)}
    sensors["st"] = sensors["st"].with_sigmas({"theta": 1e-4})
    found = run_filter(sensors, make.gyro())
    assert list(found.errors["st"]) == ["theta", "clock_offset", "correlated", "correlated_2"]
    bias, (offset, sigma) = found.errors["gyro"]["bias"], found.clock_offsets["st"]
    miss = bias.mean - make.bias[-1]
    assert_chi2(miss @ np.linalg.solve(bias.cov, miss), 3)
    assert np.array_equal(bias.cov, found.cov[bias.states, bias.states])
    assert abs(offset - 0.02) < 4 * sigma < 0.005


def test_without_a_gyro_an_earlier_jerk_gives_the_same_result():
    sensors = {"st": Sensors(3).tracker()}
    first = run_filter(sensors)
    again = run_filter(sensors, None, Options(jerk=first.jerk))
    assert again.log_likelihood == first.log_likelihood
    assert first.jerk.at(150) > 1e4 * first.jerk.at(300)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"correlated": [(1e-5, 0.0)]}, "correlated tau must be positive"),
        ({"correlated": [1e-5, 3.0]}, "pairs of a sigma and a tau"),
        ({"clock_offset_sigma": np.nan}, "clock_offset_sigma is not finite"),
    ],
)
def test_bad_priors_are_named(change, cause):
    with pytest.raises(InputError, match=cause):
        run_filter({"st": replace(Sensors(0).tracker(), **change)})
