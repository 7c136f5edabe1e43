"""Due ticks, against a count that is made one tick at a time."""

import itertools
import math

import numpy as np
import pytest

from starloop.tools.analysis.scoring.availability import Availability, Schedule, Window

WHOLE = Window()


def counted(t, usable, end_s, schedule, windows=(WHOLE,), cuts=()):
    availability = Availability(schedule)
    counts = [availability.watch(window) for window in windows]
    for times, flags in zip(np.split(t, cuts), np.split(usable, cuts), strict=True):
        availability.push(times, flags, end_s)
    availability.finish(end_s)
    return availability, counts


@pytest.mark.parametrize("seed", range(20))
def test_random_losses_and_flaws_in_any_batches_and_order(seed):
    source = np.random.default_rng(seed)
    period, ticks = source.choice([0.01, 0.1, 1 / 3, 2.0]), 20_000
    # Each state lasts a while: 0 is usable, 1 flagged invalid, 2 lost.
    states = np.repeat(source.choice(3, ticks, p=[0.6, 0.2, 0.2]), source.integers(1, 9, ticks))
    states = np.append(states[: ticks - 1], 0)
    t, sent = period * np.arange(ticks), np.flatnonzero(states < 2)
    sent = sent[np.argsort(t[sent] + source.uniform(0, 5, len(sent)))]
    start, length = source.uniform(0, t[-1] / 4), source.uniform(0, t[-1] / 8)
    windows = WHOLE, Window(start, start + length), Window(start, start + length, 2.1 * length)
    cuts = np.sort(source.integers(0, len(sent), 40))
    _, counts = counted(t[sent], states[sent] == 0, t[-1], Schedule(0, period), windows, cuts)
    for (start, end, every), count in zip(windows, counts, strict=True):
        inside = [x >= start and math.fmod(x - start, every) <= end - start for x in t]
        runs = itertools.groupby(inside & (states > 0))
        longest = max(len(list(run)) for lacking, run in runs if lacking)
        expected = sum(inside), sum(inside & (states == 0)), longest
        assert (count.due, count.usable, count.longest_outage) == expected


@pytest.mark.parametrize(
    "times",
    [
        np.arange(0.5, 60, 1.0),
        np.arange(0, 60.01, 5.0),
        np.ceil(np.arange(181) * 10 / 3) / 10,
        np.arange(601) / 10 + np.random.default_rng(1).uniform(0, 0.03, 601),
        np.arange(6001) / 100,
        np.repeat(np.arange(601) / 10, 3),
        np.arange(597) / 10,
    ],
    ids=["1 Hz", "0.2 Hz", "3 Hz on ticks", "jitter", "100 Hz", "repeats", "on its way"],
)
def test_a_sound_estimator_is_always_valid_at_its_own_rate(times):
    schedule = Schedule(0, 0.1, is_stated=False, lag_s=0.5)
    availability, (count,) = counted(times, np.ones(len(times), bool), 60, schedule)
    assert count.usable == count.due > 10 and not availability.has_stopped


@pytest.mark.parametrize(
    ("times", "at_most"),
    [
        (np.array([30.0]), 0.01),
        (np.array([0.0, 30, 60]), 0.5),
        (np.arange(3001) / 100, 0.51),
        (np.r_[np.arange(50) / 10, np.linspace(5, 6, 1000)], 0.11),
        (np.r_[np.arange(20) / 10, 2:61], 0.14),
        (np.flatnonzero(np.random.default_rng(2).random(601) < 0.5) / 10, 0.56),
        (np.full(601, 1.0), 0.01),
    ],
    ids=["once", "thrice", "fast, for half", "a burst", "slows", "loses half", "one time tag"],
)
def test_an_estimator_that_misses_ticks_cannot_make_up_for_them(times, at_most):
    schedule = Schedule(0, 0.1, is_stated=False, lag_s=0.5)
    _, (count,) = counted(times, np.ones(len(times), bool), 60, schedule)
    assert 0 < count.share <= at_most


def test_time_tags_that_jitter_by_most_of_a_stated_period_miss_no_tick():
    t = np.arange(601) / 10 - np.random.default_rng(3).uniform(0, 0.09, 601)
    _, (count,) = counted(t, np.ones(601, bool), 60, Schedule(0, 0.1, lag_s=0.5))
    assert count.usable == count.due >= 599


def test_an_invalid_message_between_two_ticks_is_not_overlooked():
    t = np.arange(1001) / 100
    _, (count,) = counted(t, t != 5.03, 10, Schedule(0, 0.1))
    assert (count.due, count.usable) == (101, 100)
