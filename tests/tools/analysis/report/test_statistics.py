"""The report's own arithmetic, against closed forms."""

import numpy as np
import pytest
from flights import flight_of
from scipy import signal, stats

from starloop.tools.analysis.report.allan import allan_deviation
from starloop.tools.analysis.report.attitude import Errors
from starloop.tools.analysis.report.innovations import whiteness
from starloop.tools.analysis.report.section import SPANS, trace


def test_the_allan_deviation_of_a_ramp_is_exact_even_across_gaps():
    t = np.delete(np.arange(5000) / 10, np.r_[700:900, 3000])
    slopes = np.array([1.0, 2.0, 3.0])
    tau, deviation = allan_deviation(t, 5 + t[:, None] * slopes, 0.1)
    assert tau[0] == 0.1 and tau[-1] > 20
    assert deviation == pytest.approx(tau[:, None] * slopes / 2**0.5)


def test_white_noise_gives_uniform_chances():
    source = np.random.default_rng(1)
    chances = [whiteness(source.normal(size=(1000, 1)))[1] for _ in range(300)]
    assert stats.kstest(chances, "uniform").pvalue > 1e-3


def test_a_markov_process_and_an_offset_are_not_white():
    noise = np.random.default_rng(2).normal(size=(20_000, 3))
    correlation, chance = whiteness(signal.lfilter([1], [1, -0.5], noise, axis=0))
    bartlett_sigma = (5 / 3 / len(noise)) ** 0.5
    assert np.abs(correlation - 0.5 ** np.arange(1, 21)[:, None]).max() < 5 * bartlett_sigma
    assert max(chance, whiteness(noise + np.array([0, 0.5, 0]))[1]) < 1e-9


@pytest.mark.parametrize("count", [50, SPANS, SPANS + 1, 100_000])
def test_a_trace_keeps_the_peaks_and_breaks_at_a_gap(count):
    t = np.arange(count) + count * (np.arange(count) > count / 2.0)
    values = np.random.default_rng(count).normal(size=count)
    x, y = trace(t.astype(float), values)
    assert len(x) == len(y) <= 2 * SPANS + 2
    assert (np.nanmin(y), np.nanmax(y)) == (values.min(), values.max())
    assert len(set(x[np.isnan(y)])) == 1


def test_errors_do_not_depend_on_the_blocks_they_are_worked_out_in(monkeypatch):
    topics = flight_of("duration_s=5", estimate=True).topics
    estimate, truth = topics["attitude"], topics["truth"].take(slice(30, 450, 3))
    whole = Errors.of(estimate, truth)
    monkeypatch.setattr("starloop.tools.analysis.report.section.BLOCK_ROWS", 17)
    np.testing.assert_array_equal(Errors.of(estimate, truth).error, whole.error)
    assert np.isfinite(whole.error[:, 0]).sum() == 418
