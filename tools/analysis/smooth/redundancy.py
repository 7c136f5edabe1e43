"""Where two gyros disagree, the attitude sensors decide which to leave out."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import find_objects, label, maximum_filter1d, uniform_filter1d

from starloop.bus.batch import Floats
from starloop.fsw.maths.statistics import chi2_limits
from starloop.tools.analysis.measurements.samples import Aiding, Rates
from starloop.tools.analysis.smooth.filtering import ForwardPass, Options
from starloop.tools.analysis.smooth.readings import Doubt

# The difference is tested in means of this many windows, at this false-alarm rate each.
_RUNS: Final = (1, 9, 81)
_FALSE_ALARM: Final = 1e-9
# A fault begins before it shows, so this many windows on each side count as part of it.
_MARGIN: Final = 5
# The samples after a disagreement that also judge it, and the log-likelihood that decides.
_LATER_SAMPLES: Final = 5
_DECISIVE: Final = 10.0
_SPANS_NAMED: Final = 3


class Screened(NamedTuple):
    gyros: dict[str, Rates]
    doubts: list[Doubt]
    warnings: list[str]


def screen_gyros(
    sensors: Mapping[str, Aiding], gyros: Mapping[str, Rates], options: Options
) -> Screened:
    """Each disagreement of a pair is judged by the likelihood of a filter with each gyro alone."""
    options = replace(options, states=15)

    @cache
    def evidence(name: str) -> dict[str, Floats]:
        alone = ForwardPass(sensors, {name: gyros[name]}, options)
        alone.run()
        return alone.result().log_likelihoods

    def score(name: str, span: Doubt) -> float:
        total = 0.0
        for sensor, values in evidence(name).items():
            first, last = np.searchsorted(sensors[sensor].t, span[:2])
            total += values[first : last + _LATER_SAMPLES].sum()
        return total

    faults, undecided = {name: list[Doubt]() for name in gyros}, []
    for pair in itertools.combinations(gyros, 2):
        for span in _disagreements({name: gyros[name] for name in pair}, options):
            lead = score(pair[0], span) - score(pair[1], span)
            if abs(lead) > _DECISIVE:
                faults[pair[int(lead > 0)]].append(span)
            else:
                undecided.append((pair, span))
    kept = {name: rates.take(~_within(rates.t, faults[name])) for name, rates in gyros.items()}
    warnings = [
        f"{name} disagrees with another gyro and with the attitude sensors, and is left out "
        f"{_when(spans)}; check its mount, its signs, its clock and its noise"
        for name, spans in faults.items()
        if spans
    ]
    doubts = []
    for pair, group in itertools.groupby(undecided, lambda entry: entry[0]):
        spans = [s for _, s in group if all(_within(kept[name].t, [s]).any() for name in pair)]
        doubts += spans
        if spans:
            warnings.append(
                f"{' and '.join(pair)} disagree {_when(spans)}, and the attitude sensors cannot "
                "tell which is right; the covariance allows for the difference"
            )
    return Screened({name: rates for name, rates in kept.items() if len(rates.t)}, doubts, warnings)


def _disagreements(pair: Mapping[str, Rates], options: Options) -> Iterator[Doubt]:
    """Where no errors within their priors explain the difference of two gyros."""
    forward = ForwardPass({}, pair, options)
    t, window, parts = forward.line.comparisons
    if not len(t):
        return
    forward.run()
    limit, flagged = chi2_limits(_FALSE_ALARM, 3)[3], np.zeros(len(t), bool)
    whitened = forward.innovations["whitened"]
    for run in _RUNS:
        # What a shorter run has found would otherwise spread over all the longer ones near it.
        sums = run * uniform_filter1d(whitened * ~flagged[:, None], run, axis=0, mode="constant")
        flagged |= maximum_filter1d(np.sum(sums**2, axis=1) > run * limit, run)
    labels, _ = label(maximum_filter1d(flagged, 2 * _MARGIN + 1))
    # The residual is the difference times the first gyro's share. Either gyro may be right.
    shares = parts["reading"]["share"]
    misses = np.abs(forward.innovations["residual"]).max(axis=1) * shares.max(axis=1) / shares[:, 0]
    began = max((rates.t - rates.dt)[0] for rates in pair.values())
    for (rows,) in find_objects(labels):
        start, end = max(t[rows][0] - 2 * window, began), t[rows][-1] + window
        yield Doubt(start, end, float(np.mean(misses[rows] ** 2)))


def _within(t: Floats, spans: list[Doubt]) -> NDArray[np.bool_]:
    inside = np.zeros(len(t), bool)
    for span in spans:
        inside[slice(*np.searchsorted(t, span[:2], "right"))] = True
    return inside


def _when(spans: list[Doubt]) -> str:
    named = [f"from {span.start:z.0f} s to {span.end:z.0f} s" for span in sorted(spans)]
    named = list(dict.fromkeys(named))
    more = f" and {len(named) - _SPANS_NAMED} more times" * (len(named) > _SPANS_NAMED)
    return ", ".join(named[:_SPANS_NAMED]) + more
