"""The error budget: the attitude's σ by axis and by source, in each phase of a flight.

A Kalman filter's covariance is the sum of a part for each source of error, and since its gain is
optimal, a source's part is the derivative of the covariance by the logarithm of that source's
variance. So the filter is run once more for each source, with that one slightly larger.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError
from starloop.fsw.units import ARCSEC, DEG, TIME_TOLERANCE_S
from starloop.fsw.world.environment import Surroundings
from starloop.tools.analysis.extract import (
    filter_samples,
    options_of,
    rounding_variance,
)
from starloop.tools.analysis.flight import Flight
from starloop.tools.analysis.pages import page
from starloop.tools.analysis.report.budget_agreement import FACTOR, Agreement, History, times
from starloop.tools.analysis.report.errors import Errors
from starloop.tools.analysis.report.section import AXES, Section
from starloop.tools.analysis.scoring.summary import figure
from starloop.tools.ground.passes.coverage import usable
from starloop.tools.ground.passes.filtering import ForwardPass, Options
from starloop.tools.ground.passes.voting import screen_gyros
from starloop.tools.ground.samples import Aiding, Attitudes, Mask, Rates
from starloop.tools.ground.signals import merged
from starloop.tools.progress import progress

_NUDGE: Final = 1.001
_TIMES: Final = 3000
_GOLDEN_RATIO: Final = (5**0.5 - 1) / 2
_JUST_BEFORE_S: Final = 1e-4
# The start lasts until σ is first within this factor of its median.
_SETTLED: Final = 1.25
_UNSEEN: Final = "motion that no gyro sees"
_SOURCE_OF_BLOCK: Final = {"theta": "alignment", "clock_offset": "clock"}
_NOTABLE_SHARE: Final = 0.02
_EXPLANATION: Final = (
    "In arcsec about the body axes, as the root mean square over each phase. The sources add in "
    "squares to the total, which is the σ of a filter that has a state for every error that the "
    "scenario declares, and gets each sample at once. A restart counts as motion that no gyro sees."
)
_OF_ESTIMATE: Final = ("estimator_sigma_arcsec", "error_arcsec")
_TOTALS: Final = {
    "sigma_arcsec": "Total σ",
    "estimator_sigma_arcsec": "The estimator's σ",
    "error_arcsec": "Its error against the truth",
}


@dataclass(frozen=True)
class _Filter:
    sensors: dict[str, Aiding]
    gyros: dict[str, Rates]
    options: Options

    def variances(self, t: Floats) -> Floats:
        (forward := ForwardPass(self.sensors, self.gyros, self.options, t)).run()
        return forward.attitude_variances()

    def without_outliers(
        self, t: Floats
    ) -> tuple["_Filter", list[float], list[tuple[float, float]]]:
        """Every run must fuse the same samples, or one at the gate would pass for a source.

        With it come the times of its restarts, and the gyros' outages.
        """
        (forward := ForwardPass(self.sensors, self.gyros, self.options, t)).run()
        fused, jerk = (result := forward.result()).fused, result.jerk
        restarts, outages = result.restarts, forward.outages[["begin", "end"]].tolist()
        del forward, result
        passed = {n: one.take(fused[n]) for n, one in self.sensors.items() if fused[n].any()}
        gate = min(self.options.false_alarm, 1e-12)
        options = replace(self.options, false_alarm=gate, jerk=jerk)
        return _Filter(passed, self.gyros, options), restarts, outages

    def sources(self) -> Iterator[tuple[str, "_Filter | None"]]:
        """For each source of error, the filter with that one a little larger; None if it is 0."""
        everyone = self.sensors | self.gyros
        for name, one in everyone.items():
            yield f"{name} noise", self._having({name: _noisier(one)})
            if terms := [(sigma * _NUDGE, tau) for sigma, tau in one.correlated]:
                slow = "bias instability" if name in self.gyros else "correlated errors"
                yield f"{name} {slow}", self._having({name: replace(one, correlated=terms)})
        for source in ("calibration", *_SOURCE_OF_BLOCK.values()):
            changed = {}
            for name, one in everyone.items():
                blocks = (
                    b
                    for b in one.errors_by_block()
                    if _SOURCE_OF_BLOCK.get(b, "calibration") == source
                )
                sigmas = {block: one.prior_sigma(block) * _NUDGE for block in blocks}
                if any(map(np.any, sigmas.values())):
                    changed[name] = one.with_sigmas(sigmas)
            yield source, self._having(changed) if changed else None

    def _having(self, changed: Mapping[str, Aiding | Rates]) -> "_Filter":
        sensors = {name: one for name, one in changed.items() if not isinstance(one, Rates)}
        gyros = {name: one for name, one in changed.items() if isinstance(one, Rates)}
        return _Filter(self.sensors | sensors, self.gyros | gyros, self.options)


def _noisier(one: Aiding | Rates) -> Aiding | Rates:
    """With its white noise and its random walks a little larger."""
    priors = one.errors_by_block().items()
    one = replace(
        one,
        priors={
            n: replace(p, walk=tuple(np.ones(len(p.mean)) * p.walk * _NUDGE)) for n, p in priors
        },
    )
    if isinstance(one, Rates):
        return replace(one, arw=one.arw * _NUDGE)
    if isinstance(one, Attitudes):
        return replace(one, cov=one.cov * _NUDGE**2)
    return replace(one, sigma=one.sigma * _NUDGE)


def error_budget(
    flight: Flight, done: Callable[[float], None] = lambda _: None
) -> tuple[dict[str, Any], History]:
    """The part that needs no estimate. Raises InputError if the data gives no attitude."""
    whole = _filter_of(flight)
    first = min(one.t[0] for one in whole.sensors.values())
    last = max(one.t[-1] for one in (*whole.sensors.values(), *whole.gyros.values()))
    edges, even = _some_ticks(first, last, flight.scenario.estimator.rate_hz)
    t = np.union1d(even, _before_updates(whole, even))
    is_even = np.isin(t, even)
    whole, restarts, outages = whole.without_outliers(t)
    total, sources = whole.variances(t), list(whole.sources())
    parts = {}
    for number, (name, larger) in enumerate(sources):
        part = (larger.variances(t) - total) / (_NUDGE**2 - 1) if larger else 0 * total
        parts[name] = part.clip(0, total)
        done((number + 1) / len(sources))
    if whole.gyros:
        name = max(whole.gyros, key=lambda name: whole.gyros[name].quantum)
        for variances in total, parts[f"{name} noise"]:
            variances += rounding_variance(whole.gyros)

    pooled = np.sqrt(total.sum(axis=1))
    if not ((valid := pooled < flight.scenario.estimator.valid_sigma_deg * DEG) & is_even).any():
        raise InputError("the data never fixes all three axes")
    settled = float(t[np.argmax(pooled <= _SETTLED * np.median(pooled[valid & is_even]))])
    # This filter looks ahead to a gyro's first sample, for which the estimator has to wait.
    begins = (
        one.t[:2][-1] + flight.scenario.sensors[n].latency_s for n, one in whole.gyros.items()
    )
    settled, phases = max(settled, float(min(begins, default=first))), {}
    for name, rows in _phases(Surroundings(flight.scenario), t, settled).items():
        if (rows := rows & valid & is_even).any():
            phases[name] = {
                "duration_s": float(rows.sum() / len(even) * (last - first)),
                "sources_arcsec": _by_source({n: p[rows] for n, p in parts.items()}, total[rows]),
                "sigma_arcsec": np.sqrt(total[rows].mean(axis=0)) / ARCSEC,
                **dict.fromkeys(_OF_ESTIMATE),
            }
    # The tail of the start is no worst case, so each axis counts once it is down to its median.
    converged = np.logical_or.accumulate(total <= np.median(total[valid & is_even], axis=0))
    worst = _worst(t, parts, total * (converged & (valid & (t >= settled))[:, None]))
    history = History(
        edges, even, np.where(valid[:, None], total, np.nan)[is_even], restarts, outages
    )
    return {"settled_at_s": settled, "phases": phases, "worst": worst}, history


def _some_ticks(first: float, last: float, rate_hz: float) -> tuple[Floats, Floats]:
    """The edges of equal spans of the estimator's ticks, and one tick in each.

    Its place in the span varies, or every one might fall just after a measurement.
    """
    begin, end = np.ceil((first - TIME_TOLERANCE_S) * rate_hz), np.floor(last * rate_hz) + 1
    if last - first < 1 or end - begin < 2:
        raise InputError("the data lasts less than a second, or than two ticks of the estimator")
    starts = np.unique(np.linspace(begin, end, _TIMES + 1).round())
    places = np.arange(1, len(starts)) * _GOLDEN_RATIO % 1
    ticks = starts[:-1] + np.floor(places * np.diff(starts))
    return (starts - 0.5) / rate_hz, ticks / rate_hz


def _before_updates(whole: _Filter, t: Floats) -> Floats:
    """Just before the next measurement after each time, which is where σ peaks."""
    later = [np.append(one.t, np.inf)[one.t.searchsorted(t)] for one in whole.sensors.values()]
    times: Floats = np.min(later, axis=0) - _JUST_BEFORE_S
    times = np.unique(times[np.isfinite(times) & (times > t[0])])
    # Two outputs of the filter must not share an instant.
    near = _JUST_BEFORE_S / 2
    apart = t.searchsorted(times - near) == t.searchsorted(times + near)
    return np.asarray(times[apart & (np.diff(times, prepend=-np.inf) > near)])


def _worst(t: Floats, parts: dict[str, Floats], total: Floats) -> dict[str, Any] | None:
    """Each axis at the time of its own largest σ, which the mean over a phase would hide."""
    at = total.argmax(axis=0), np.arange(3)
    if not total[at].all():
        return None
    sources = _by_source({name: part[at][None] for name, part in parts.items()}, total[at][None])
    return {"t": t[at[0]], "sources_arcsec": sources, "sigma_arcsec": np.sqrt(total[at]) / ARCSEC}


class Budget:
    """`found` is what `starloop report --json` prints, once `section` has been made."""

    def __init__(self, flight: Flight) -> None:
        self._surroundings, self._failure = Surroundings(flight.scenario), ""
        self._sums: dict[tuple[str, str], Floats] = defaultdict(lambda: np.zeros(4))
        self.found: dict[str, Any] | None = None
        try:
            with progress("error budget") as done:
                self.found, self._history = error_budget(flight, done)
            self._agreement = Agreement(flight, self._history)
        except InputError as error:
            self._failure = str(error)

    def add(self, errors: Errors) -> None:
        """Some of the estimator's."""
        if self.found is None:
            return
        self._agreement.add(errors)
        for name, rows in _phases(self._surroundings, errors.t, self.found["settled_at_s"]).items():
            for key, values in zip(_OF_ESTIMATE, (errors.sigma, errors.error), strict=True):
                known = values[rows & np.isfinite(values).all(axis=1)]
                if len(known) and name in self.found["phases"]:
                    (sums := self._sums[name, key])[:] += [*np.sum(known**2, axis=0), len(known)]
                    self.found["phases"][name][key] = np.sqrt(sums[:3] / sums[3])

    def section(self) -> Section:
        if self.found is None:
            return Section().say(f"There is no error budget: {self._failure}.")
        section = _section(self.found["phases"], self.found["worst"])
        self.found["differences"] = self._agreement.differences()
        phases = _phases(self._surroundings, self._history.t, self.found["settled_at_s"])
        for name, phase in self.found["phases"].items():
            phase["difference"] = self._difference(name, phase, phases[name])
            if phase["difference"]:
                section.say(phase["difference"])
                # The start is too short to matter to a requirement.
                if name != "start":
                    section.warnings.append(
                        f"The error budget does not hold. {phase['difference']}"
                    )
        self._agreement.describe(section)
        return section

    def _difference(self, name: str, phase: dict[str, Any], rows: Mask) -> str | None:
        """In words, if the estimator's σ is far from the total over a whole phase."""
        if phase["estimator_sigma_arcsec"] is None:
            return None
        ratios = phase["estimator_sigma_arcsec"] / phase["sigma_arcsec"]
        axis = np.abs(np.log(ratios)).argmax()
        if 1 / FACTOR <= ratios[axis] <= FACTOR:
            return None
        text = (
            f"In the phase {name}, the estimator's σ about {AXES[axis]} is {times(ratios[axis])} "
            "than the budget's."
        )
        if ratios[axis] < 1 and (share := self._agreement.invalid_share(rows)) > _NOTABLE_SHARE:
            return (
                f"{text} {share:.0%} of the budget's variance comes from times at which the "
                "estimator has no valid attitude, and so no σ."
            )
        return f"{text} {self._agreement.main_cause(rows, ratios[axis] > 1)}"


def _section(phases: dict[str, Any], worst: dict[str, Any] | None) -> Section:
    section, columns = Section(), phases | ({"worst": worst} if worst else {})
    names = dict.fromkeys(name for column in columns.values() for name in column["sources_arcsec"])
    rows = [
        [name, *_cells(c["sources_arcsec"].get(name) for c in columns.values())] for name in names
    ]
    for key, label in _TOTALS.items():
        if any(column.get(key) is not None for column in columns.values()):
            rows.append([label, *_cells(column.get(key) for column in columns.values())])
    header = [f"{name.capitalize()} {axis}" for name in columns for axis in AXES]
    section.blocks.append(page.table(["Source", *header], rows))
    lengths = ", ".join(f"{name} {figure(p['duration_s'])} s" for name, p in phases.items())
    section.say(f"{_EXPLANATION} The phases last: {lengths}.")
    if worst:
        times = ", ".join(
            f"{axis} at {figure(t)} s" for axis, t in zip(AXES, worst["t"], strict=True)
        )
        section.say(f"Worst is each axis where its σ is largest once it has converged: {times}.")
    return section


def _filter_of(flight: Flight) -> _Filter:
    sensors, gyros = filter_samples(flight)
    if not sensors:
        raise InputError("no attitude sensor has valid samples")
    finest = min(float(one.white().min()) for one in sensors.values())
    gyros = {name: merged(one, finest) for name, one in gyros.items()}
    gyros, disagreements, _ = screen_gyros(sensors, gyros, options := options_of(flight.scenario))
    rows = usable(sensors, gyros.values(), options.acceleration)
    sensors = {name: one.take(rows[name]) for name, one in sensors.items() if rows[name].any()}
    if not sensors:
        raise InputError("the data never fixes all three axes")
    return _Filter(sensors, gyros, replace(options, disagreements=disagreements))


def _phases(surroundings: Surroundings, t: Floats, settled: float) -> dict[str, Any]:
    later = t >= settled
    if not surroundings.has_orbit:
        return {"start": ~later, "steady": later}
    dark = surroundings.at(np.array(t)).eclipse
    return {"start": ~later, "sunlight": later & ~dark, "eclipse": later & dark}


def _by_source(parts: dict[str, Floats], total: Floats) -> dict[str, Floats]:
    means, whole = {name: part.mean(axis=0) for name, part in parts.items()}, total.mean(axis=0)
    if np.any((rest := whole - sum(means.values())) > _NOTABLE_SHARE * whole):
        means[_UNSEEN] = rest.clip(0)
    scale = whole / np.maximum(sum(means.values()), 1e-300)
    return {name: np.sqrt(mean * scale) / ARCSEC for name, mean in means.items()}


def _cells(columns: Iterable[Floats | None]) -> list[str]:
    return [figure(None if one is None else one[axis]) for one in columns for axis in range(3)]
