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
from starloop.tools.ground.passes.filtering import ForwardPass, Options
from starloop.tools.ground.passes.readings import Disagreement
from starloop.tools.ground.samples import Aiding, Rates
from starloop.tools.ground.track import GyroTrack

# The difference is tested in means of this many windows, at this false-alarm rate each.
_RUNS: Final = (1, 9, 81)
_FALSE_ALARM: Final = 1e-9
# A fault begins before it shows, so this many windows on each side count as part of it.
_MARGIN: Final = 5
# The samples after a disagreement that also count for it, and the log-likelihood that decides.
_LATER_SAMPLES: Final = 5
_DECISIVE: Final = 10.0
_CHANCE_SIGMAS: Final = 2.0
# A disagreement that is longer than this, with its margins, is no glitch.
_LASTING_S: Final = 20.0
_SPANS_NAMED: Final = 3


class Screened(NamedTuple):
    gyros: dict[str, Rates]
    disagreements: list[Disagreement]
    warnings: list[str]


def screen_gyros(
    sensors: Mapping[str, Aiding], gyros: Mapping[str, Rates], options: Options
) -> Screened:
    """Each disagreement of a pair is decided by the likelihood of a filter with each gyro alone.

    A lasting fault may hide at rest and return in the next slew. So after one, the gyro stands in
    only where the other has no samples, until it does decisively better than that one.
    """
    options = replace(options, states=15)

    @cache
    def evidence(name: str) -> dict[str, Floats]:
        alone = ForwardPass(sensors, {name: gyros[name]}, options)
        alone.run()
        return alone.result().log_likelihoods

    def worse(pair: tuple[str, str], span: Disagreement) -> str | None:
        """Two sound gyros differ by chance, the more the longer the span."""
        leads = []
        for sensor, samples in sensors.items():
            first, last = np.searchsorted(samples.t, span[:2])
            one, other = (evidence(name)[sensor][first : last + _LATER_SAMPLES] for name in pair)
            leads.append(one - other)
        lead = np.concatenate(leads)
        chance = _CHANCE_SIGMAS * np.sqrt(np.minimum(lead**2, 1.0).sum())
        return pair[int(lead.sum() > 0)] if abs(lead.sum()) > _DECISIVE + chance else None

    faults = {name: list[Disagreement]() for name in gyros}
    standing_by, undecided = (
        list[tuple[str, str, Disagreement]](),
        list[tuple[tuple[str, ...], Disagreement]](),
    )
    for pair in itertools.combinations(gyros, 2):
        spans, suspect = list(_disagreements({n: gyros[n] for n in pair}, options)), None
        ends = [*(span.start for span in spans), gyros[pair[0]].t[-1], gyros[pair[1]].t[-1]]
        for k, span in enumerate(spans):
            if (faulty := worse(pair, span)) is None:
                faulty = suspect
            if faulty is None:
                undecided.append((pair, span))
                continue
            faults[faulty].append(span)
            suspect = faulty if span.end - span.start > _LASTING_S else suspect
            if suspect is not None:
                other = pair[int(suspect == pair[0])]
                agreeing = Disagreement(
                    span.end, ends[k + 1] if k + 1 < len(spans) else max(ends), 0.0
                )
                if worse(pair, agreeing) == other:
                    suspect = None
                else:
                    standing_by.append((suspect, other, agreeing))

    kept = {
        name: rates.take(~_within(rates.t, faults[name]) if faults[name] else slice(None))
        for name, rates in gyros.items()
    }
    for name, other, span in standing_by:
        t = kept[name].t
        if (spare := _within(t, [span]) & _covers(kept[other], t)).any():
            kept[name] = kept[name].take(~spare)
            faults[name].append(span._replace(end=t[spare][-1]))
    warnings = [
        f"{name} disagrees with another gyro and with the attitude sensors, and is left out "
        f"{_when(spans)}; check its mount, its signs, its clock and its noise"
        for name, spans in faults.items()
        if spans
    ]
    disagreements = []
    for names, group in itertools.groupby(undecided, lambda entry: entry[0]):
        spans = [s for _, s in group if all(_within(kept[name].t, [s]).any() for name in names)]
        disagreements += spans
        if spans:
            warnings.append(
                f"{' and '.join(names)} disagree {_when(spans)}, and the attitude sensors cannot "
                "tell which is right; the covariance allows for the difference"
            )
    return Screened(
        {name: rates for name, rates in kept.items() if len(rates.t)}, disagreements, warnings
    )


def _disagreements(pair: Mapping[str, Rates], options: Options) -> Iterator[Disagreement]:
    """Where no errors within their priors explain the difference of two gyros."""
    forward = ForwardPass({}, pair, options)
    t, window, parts = forward.line.comparisons
    if not len(t):
        return
    forward.run()
    limit, flagged = chi2_limits(_FALSE_ALARM, 3)[3], np.zeros(len(t), bool)
    whitened = forward.innovations["whitened"][:-1]
    for run in _RUNS:
        # What a shorter run has found would otherwise spread over all the longer ones near it.
        sums = run * uniform_filter1d(whitened * ~flagged[:, None], run, axis=0, mode="constant")
        flagged |= maximum_filter1d(np.sum(sums**2, axis=1) > run * limit, run)
    labels, _ = label(maximum_filter1d(flagged, 2 * _MARGIN + 1))
    # The residual is the difference times the first gyro's share. Either gyro may be right.
    shares = parts["reading"]["share"]
    misses = (
        np.abs(forward.innovations["residual"][:-1]).max(axis=1) * shares.max(axis=1) / shares[:, 0]
    )
    began = max((rates.t - rates.dt)[0] for rates in pair.values())
    for (rows,) in find_objects(labels):
        start, end = max(t[rows][0] - 2 * window, began), t[rows][-1] + window
        yield Disagreement(start, end, float(np.mean(misses[rows] ** 2)))


def _within(t: Floats, spans: list[Disagreement]) -> NDArray[np.bool_]:
    inside = np.zeros(len(t), bool)
    for span in spans:
        inside[slice(*np.searchsorted(t, span[:2], "right"))] = True
    return inside


def _covers(gyro: Rates, t: Floats) -> NDArray[np.bool_]:
    return GyroTrack(gyro).covers(t) if len(gyro.t) else np.zeros(len(t), bool)


def _when(spans: list[Disagreement]) -> str:
    joined: list[list[float]] = []
    for start, end, _ in sorted(spans):
        if joined and start <= joined[-1][1] + 1:
            joined[-1][1] = max(joined[-1][1], end)
        else:
            joined.append([start, end])
    named = [f"from {start:z.0f} s to {end:z.0f} s" for start, end in joined[:_SPANS_NAMED]]
    more = len(joined) - len(named)
    return ", ".join(named) + (f" and {more} more times" if more else "")
