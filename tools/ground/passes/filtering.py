"""The forward pass on arrays, by itself: the likelihood of the data and the sensors' errors."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Final, Literal, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError
from starloop.fsw.estimator.model.blocks import Tier
from starloop.fsw.estimator.model.layout import Layout, Source
from starloop.fsw.jit.block import aligned_zeros, new_block, under, words_of
from starloop.fsw.jit.records import Array
from starloop.fsw.jit.simd import WIDTH
from starloop.fsw.maths.statistics import chi2_limits
from starloop.fsw.units import DEG
from starloop.tools.ground.passes.forward import COV, Pass, Residual, Trace, run_forward, start
from starloop.tools.ground.passes.jerk import choose_jerk
from starloop.tools.ground.passes.readings import Disagreement
from starloop.tools.ground.passes.restarts import Restarts
from starloop.tools.ground.passes.steps import BLOCK, Jerk, Steps
from starloop.tools.ground.robust import chi2_excess
from starloop.tools.ground.samples import Aiding, Rates, check_samples

States = Literal[6, 9, 15]
_TIERS: Final = {6: Tier.BASE, 9: Tier.SCALE, 15: Tier.MISALIGNMENT}
Gyros = Rates | Mapping[str, Rates] | None
_Timed = TypeVar("_Timed", bound=Aiding | Rates)

_NO_TIMES: Final = np.zeros(0)
_UNTRACED: Final = Trace.zeros(0), np.zeros((0, 0, 0))


@dataclass(frozen=True)
class Options:
    """As for `smooth_attitude`. The other priors are fields of the samples."""

    states: States = 15
    false_alarm: float = 1e-6
    lost_after_s: float = 1.0
    acceleration: float = 1e-3 * DEG
    jerk: Jerk | None = None
    """For outages of the gyros: the `jerk` of an earlier result, which saves the search for it."""
    clock_guesses: Mapping[str, float] = field(default_factory=dict)
    """Offsets about which to linearise the sensors' clocks. They leave the priors as they are."""
    disagreements: Sequence[Disagreement] = ()
    """Where gyros disagree, and nothing says which is right."""
    excess: Mapping[str, float] = field(default_factory=dict)
    """Factors on the limits of the sensors' NIS."""
    with_covariances: bool = False


class BlockEstimate(NamedTuple):
    """One block of states, in SI units. `states` is its place in the filter's covariance."""

    mean: Floats
    cov: Floats
    states: slice
    prior_mean: Floats


@dataclass(frozen=True)
class Filtered:
    """What the forward pass found. The dictionaries are by sensor, with a row for each sample."""

    log_likelihoods: dict[str, Floats]
    """Of each innovation. An outlier's has a floor that no parameter can change."""
    fused: dict[str, NDArray[np.bool_]]
    innovations: dict[str, Floats]
    """Whitened, (N, 3). Their squares sum to the NIS, which has the samples' `dof`."""
    residuals: dict[str, Floats]
    """The same before the whitening, in radians."""
    covariances: dict[str, Floats]
    """Of each fused and whitened innovation with the states, (N, 3, n), if asked for."""
    errors: dict[str, dict[str, BlockEstimate]]
    """The final estimate of each block, by the names of `blocks.BLOCKS`. It includes the known
    value, but a `clock_offset` counts from the samples' `t`. Later Gauss-Markov terms are
    `correlated_2` and so on."""
    cov: Floats
    restarts: list[float]
    jerk: Jerk | None

    @property
    def log_likelihood(self) -> float:
        return float(sum(values.sum() for values in self.log_likelihoods.values()))

    def excess(self, sensor: str, dof: int) -> float:
        """By what factor a sensor's NIS is too large, whatever its outliers."""
        return chi2_excess(np.sum(self.innovations[sensor] ** 2, axis=1), dof)

    @property
    def clock_offsets(self) -> dict[str, tuple[float, float]]:
        """Each offset that was estimated, and its 1σ."""
        found = ((name, own.get("clock_offset")) for name, own in self.errors.items())
        return {name: (one.mean.item(), one.cov.item() ** 0.5) for name, one in found if one}


def run_filter(
    sensors: Mapping[str, Aiding], gyro: Gyros = None, options: Options | None = None
) -> Filtered:
    """Run the flight filter through the samples, with one gyro (named `gyro`), several or none.

    Every error that has a sigma is estimated. A known clock offset is to be taken off `t`.
    """
    forward = ForwardPass(sensors, checked(sensors, gyro), options or Options())
    forward.run()
    return forward.result()


def checked(sensors: Mapping[str, Aiding], gyro: Gyros) -> dict[str, Rates]:
    """The gyros that have samples, by name. Raises InputError if the arrays are not fit for use."""
    gyros = {"" if "gyro" in sensors else "gyro": gyro} if isinstance(gyro, Rates) else gyro or {}
    for name, samples in (*sensors.items(), *gyros.items()):
        check_samples(name or "gyro", samples)
    if both := sensors.keys() & gyros.keys():
        raise InputError(f"{min(both)} is the name of both a gyro and an attitude sensor")
    if not any(len(samples.t) for samples in sensors.values()):
        raise InputError("the smoother needs samples of an attitude sensor")
    return {name: rates for name, rates in gyros.items() if len(rates.t)}


def _earlier(samples: _Timed, by_s: float) -> _Timed:
    return replace(samples, t=samples.t - by_s) if by_s else samples


class ForwardPass:
    """The filter and its data, with a step at each of `outputs` too."""

    def __init__(
        self,
        sensors: Mapping[str, Aiding],
        gyros: Mapping[str, Rates],
        options: Options,
        outputs: Floats = _NO_TIMES,
    ) -> None:
        self._names, self._options = [*sensors, *gyros], options
        self._guesses = [options.clock_guesses.get(name, 0.0) for name in self._names]
        aiding = [_earlier(one, options.clock_guesses.get(n, 0)) for n, one in sensors.items()]
        rates = [_earlier(one, options.clock_guesses.get(n, 0)) for n, one in gyros.items()]
        self._layout = layout_of([*aiding, *rates])
        self.line = line = Steps(
            aiding, rates, outputs, options.acceleration, options.disagreements
        )
        self._sensors, self.outages = aiding, line.gyros.outages
        self.sweep = _initial_pass(
            self._layout, options.states, self._guesses, len(self.outages) > 0
        )
        gate = self.sweep.gate
        gate.excess[:] = [options.excess.get(name, 1.0) for name in self._names]
        gate.limits[:], gate.lost_after = chi2_limits(options.false_alarm, 3), options.lost_after_s
        if options.jerk:
            line.jerk = options.jerk
        self.restarts = Restarts(line, aiding)
        self.n, self.blocks = len(self.sweep.filter.cov), -(-len(line.t) // BLOCK)
        self.fused = np.zeros(len(line.t), bool)
        self.innovations = Residual.zeros(line.firsts[-1] + 1)
        """For each sample and comparison of gyros. The last is that of any outage's end."""
        count = len(self.innovations) if options.with_covariances else 0
        self._covariances = np.zeros((count, 3, self.sweep.size))
        self._state = words_of(self.sweep)
        self._saved = [self._state.copy()]

    def run(self, done: Callable[[float], None] = lambda _: None) -> None:
        """From the start to the end, with a restart wherever the attitude is lost."""
        block, chosen, line = 0, 0, self.line
        # The first step of each outage whose jerk is to be chosen, from the filter at that step.
        firsts = [] if self._options.jerk else [line.steps_in(one).start for one in self.outages]
        while block < self.blocks:
            choosing = chosen < len(firsts) and firsts[chosen] // BLOCK == block
            count = firsts[chosen] % BLOCK if choosing else BLOCK
            if (lost := self.run_block(block, *_UNTRACED, count)) >= 0:
                at = self.restarts.add(lost, self.fused)
                block, chosen = at // BLOCK, min(chosen, bisect_right(firsts, at))
            elif choosing:
                outage, acceleration = self.outages[chosen], self._options.acceleration
                jerk = choose_jerk(
                    self.sweep, self._layout, line, outage, self._sensors, self.restarts.at,
                    acceleration,
                )  # fmt: skip
                line.set_jerk(jerk, outage.begin if firsts[chosen] else -np.inf)
                chosen += 1
            else:
                block += 1
                self._saved[block:] = [self._state.copy()]
                done(block / self.blocks)

    def run_block(
        self, block: int, traces: Array[Trace], tables: Floats, count: int = BLOCK
    ) -> int:
        line, self._state[:] = self.line, self._saved[block]
        part = line.part(block * BLOCK // line.part_size)
        first = block * BLOCK - part.first
        return run_forward(
            self.sweep, part.steps, part.readings, part.measurements, line.comparisons.parts,
            self.restarts.records, self.outages, part.first, first,
            min(first + count, len(part.steps)), self.fused[part.first :], self.innovations,
            self._covariances, traces, tables,
        )  # fmt: skip

    def trace_space(self) -> tuple[Array[Trace], Floats]:
        """The `traces` and `tables` for one block."""
        return Trace.zeros(BLOCK), padded_zeros(self.n, BLOCK, COV + self.n)

    def attitude_variances(self) -> Floats:
        """After `run`: the filter's own, about each axis at each output."""
        (traces, tables), found = self.trace_space(), []
        for block in range(self.blocks):
            if len(rows := np.flatnonzero(self.line.is_output[block * BLOCK :][:BLOCK])):
                self.run_block(block, traces, tables)
                found.append(np.diagonal(tables[rows, COV : COV + 3, :3], axis1=1, axis2=2))
        return np.concatenate(found)

    def result(self) -> Filtered:
        """After `run`."""
        self._state[:] = self._saved[-1]
        f = self.sweep.filter
        n = f.n
        cov, errors = f.cov[:n, :n].copy(), dict[str, dict[str, BlockEstimate]]()
        for placed in (placed for placed in self._layout.blocks if placed.owner >= 0):
            own, name = errors.setdefault(self._names[placed.owner], {}), placed.block.name
            mean, size = f.x[placed.states].copy(), placed.block.size
            mean += self._guesses[placed.owner] * (name == "clock_offset")
            spread = cov[placed.states, placed.states] if placed.at < n else np.zeros((size, size))
            count = sum(key.startswith(name) for key in own)
            own[f"{name}_{count + 1}" if count else name] = BlockEstimate(
                mean, spread, placed.states, placed.mean
            )
        places = dict(zip(self._names, self.line.places, strict=False))
        rows = dict(zip(places, np.split(self.innovations, self.line.firsts[1:-1]), strict=False))
        return Filtered(
            {name: own["log_likelihood"] for name, own in rows.items()},
            {name: self.fused[at] for name, at in places.items()},
            {name: own["whitened"] for name, own in rows.items()},
            {name: own["residual"] for name, own in rows.items()},
            dict(zip(places, np.split(self._covariances, self.line.firsts[1:-1]), strict=False)),
            {name: errors.get(name, {}) for name in self._names},
            cov,
            self.restarts.times[1:],
            self.line.jerk if len(self.outages) else None,
        )


def padded_zeros(n: int, *shape: int) -> Floats:
    """Zeros with rows of n columns or more, each a whole number of lanes."""
    width = -(-n // WIDTH) * WIDTH
    return aligned_zeros(int(np.prod(shape)) * width, np.dtype(float)).reshape(*shape, width)


def layout_of(sensors: Iterable[Aiding | Rates]) -> Layout:
    return Layout([*map(_source, sensors)], omit=[Tier.EXPLANATION])


def last_tier(layout: Layout, states: States) -> Tier:
    """That of the last states to estimate. States that are known and stay so only cost time."""
    if states not in _TIERS:
        raise InputError(f"states must be 6, 9 or 15, not {states}")
    uncertain = (p.tier for p in layout.blocks if p.sigma.any() or p.walk.any())
    return max((tier for tier in uncertain if tier <= _TIERS[states]), default=Tier.BASE)


def _initial_pass(
    layout: Layout, states: States, clock_guesses: Sequence[float], has_outages: bool
) -> Pass:
    """A pass at its prior, for time tags from which the guesses have been taken."""
    tier = last_tier(layout, states)
    shapes = {
        **under("model", layout.model_shapes()),
        **under("filter", layout.filter_shapes(Tier.MOTION if has_outages else tier)),
        "motion.readings": len(layout.gyros),
        "gate.excess": len(layout.sources),
    }
    sweep = new_block(Pass, shapes)
    model = sweep.model
    layout.write(model)
    for at, guess in zip(model.sensors["at"]["clock_offset"], clock_guesses, strict=True):
        model.prior[at] -= guess if at else 0.0
    sweep.filter.levels[:], sweep.size = 1.0, (size := layout.size(tier))
    # In an outage the filter also has the states that lie before the rate. They stay known.
    walks, model.prior_variance[size:] = model.walks, 0.0
    walks["density"][walks["at"] >= size] = 0.0
    start(sweep)
    return sweep


def _source(samples: Aiding | Rates) -> Source:
    terms = [(np.ones(3) * sigma, tau) for sigma, tau in samples.correlated]
    arw = tuple(np.ones(3) * (samples.arw if isinstance(samples, Rates) else 0.0))
    return Source(samples.measures, tuple(samples.mount), samples.errors_by_block(), terms, arw)
