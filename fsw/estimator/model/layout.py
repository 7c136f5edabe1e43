"""Where each block of states lies, for one set of sensors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Final, NamedTuple, Self

import numpy as np

from starloop.bus.batch import Floats
from starloop.bus.messages import Measures
from starloop.fsw.devices.kinds import measures_rate
from starloop.fsw.devices.sensor import Prior, Sensor
from starloop.fsw.estimator.model.blocks import BLOCKS, FIXED, JERK, RRW, Block, Tier
from starloop.fsw.estimator.model.records import KINDS
from starloop.fsw.jit import Record
from starloop.fsw.jit.block import Shapes, view
from starloop.fsw.jit.simd import padded
from starloop.fsw.keys import normalised
from starloop.fsw.maths import rotations as rot

# An undeclared correlated error is sought with a correlation time of this many samples.
_STRAY_PERIODS: Final = 10.0


@dataclass(frozen=True)
class Source:
    """What the filter is told of a sensor, in SI units."""

    measures: Measures
    mount: tuple[float, ...]
    errors: Mapping[str, Prior] = field(default_factory=dict)
    correlated: Sequence[tuple[Floats, float]] = ()
    """The σ on each axis and the correlation time of each Gauss-Markov term."""
    arw: Sequence[float] = (0.0, 0.0, 0.0)
    period: float = 1.0
    used: bool = True

    @classmethod
    def of(cls, sensor: Sensor, used: bool = True) -> Self:
        correlated = sensor.gauss_markov_terms()
        arw = sensor.arw_rad_per_sqrt_s if measures_rate(sensor) else cls.arw
        errors, period = sensor.errors(), 1 / sensor.rate_hz
        return cls(sensor.measures, sensor.mount, errors, correlated, arw, period, used)


class Placed(NamedTuple):
    """A block of one sensor, or with `owner` -1 of the body. `tau` is 0 unless it fades."""

    block: Block
    owner: int
    tier: Tier
    mean: Floats
    sigma: Floats
    walk: Floats
    tau: float = 0.0
    at: int = 0

    @property
    def states(self) -> slice:
        return slice(self.at, self.at + self.block.size)


class Layout:
    """The blocks of some sensors in the order of the states, without the tiers in `omit`.

    Unless `align`, misalignments are only considered. A known clock offset is no part of its
    state's mean, because the caller takes it off the time tags. If `tunable`, a gyro's bias and
    scale are listed among the random walks even where they have none.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        align: bool = True,
        omit: Sequence[Tier] = (),
        tunable: bool = False,
    ) -> None:
        self.sources = sources
        self.gyros = [k for k, s in enumerate(sources) if s.measures == "rate" and s.used]
        self.blocks: list[Placed] = []
        self.total = 0
        for placed in sorted(self._wanted(align), key=lambda placed: placed.tier):
            if placed.tier not in omit:
                self.blocks.append(placed._replace(at=self.total))
                self.total += placed.block.size
        self._walks = [
            (placed.at + k, placed.block.level, walk**2)
            for placed in self.blocks
            for k, walk in enumerate(placed.walk)
            if walk or (tunable and not placed.tau and placed.block.level not in (FIXED, JERK))
        ]
        biases = {p.owner: p.at for p in self.blocks if p.block.level == RRW}
        self._gauss_markovs = [
            (p.at, biases.get(p.owner, 0), p.block.level, p.tau, variance)
            for p in self.blocks
            if p.tau
            for variance in [p.sigma**2 if p.tier == Tier.BASE else np.ones(3)]
        ]
        self._vectors = [
            (p.at, self._axes(p.owner) if p.block.axes == "sensor" else np.eye(3).ravel())
            for p in self.blocks
            if p.block.axes
        ]

    def size(self, tier: Tier) -> int:
        """The states of a filter that ends with this tier."""
        return sum(placed.block.size for placed in self.blocks if placed.tier <= tier)

    def model_shapes(self) -> Shapes:
        return {
            "sensors": len(self.sources),
            "gyros": len(self.gyros),
            "prior": self.total,
            "prior_variance": self.total,
            "walks": len(self._walks),
            "gauss_markovs": len(self._gauss_markovs),
            "vectors": len(self._vectors),
            "terms": self.total,
        }

    def filter_shapes(self, tier: Tier = Tier.MOTION) -> Shapes:
        """For a filter that can grow up to this tier."""
        n = self.size(tier)
        width = padded(n)
        return {"cov": (n, width), "rows": (3, width), "x": self.total, "gyros": len(self.gyros)}

    def write(self, model: Record) -> None:
        """Fill in a MODEL that has `model_shapes`."""
        sensors = view(model["sensors"])
        for number, (record, source) in enumerate(zip(sensors, self.sources, strict=True)):
            record["kind"], record["mount"] = KINDS.index(source.measures), normalised(source.mount)
            record["axes"], record["white"] = self._axes(number), np.square(source.arw)
            record["correlated"] = len(source.correlated)
            record["gyro"] = self.gyros.index(number) if number in self.gyros else -1
            for name, total in (("theta", "align"), ("bias", "bias"), ("scale", "scale")):
                if prior := source.errors.get(name):
                    record[f"{total}_variance"] = np.sum(np.square(prior.sigma)) * prior.unit**2
            if source.measures in ("direction", "vector"):  # these err alike in a first attitude
                record["align_variance"] += sum(np.sum(sigma**2) for sigma, _ in source.correlated)
        for placed in reversed(self.blocks):
            owner = sensors[placed.owner] if placed.owner >= 0 else model
            owner["at"][placed.block.name] = placed.at
            if placed.block.level == RRW:
                owner["bias_walk"] = placed.walk**2
            view(model["prior"])[placed.states] = placed.mean
            view(model["prior_variance"])[placed.states] = placed.sigma**2
        view(model["gyros"])[:], view(model["walks"])[:] = self.gyros, self._walks
        view(model["gauss_markovs"])[:] = self._gauss_markovs
        view(model["vectors"])[:] = self._vectors

    def _axes(self, number: int) -> Floats:
        return np.array(rot.matrix(rot.quat(normalised(self.sources[number].mount)))).ravel()

    def _wanted(self, align: bool) -> Iterator[Placed]:
        for block in BLOCKS:
            zeros = np.zeros(block.size)
            blank = Placed(block, -1, block.tier, zeros, zeros, zeros)
            # The body's explanations are errors of the gyros.
            if not block.owners and (self.gyros or block.tier != Tier.EXPLANATION):
                yield blank
            for number, source in enumerate(self.sources):
                if source.used and source.measures in block.owners:
                    yield from _of_sensor(blank._replace(owner=number), source, align)


def _of_sensor(blank: Placed, source: Source, align: bool) -> Iterator[Placed]:
    block = blank.block
    if block.name == "correlated":
        yield from (blank._replace(sigma=sigma, tau=tau) for sigma, tau in source.correlated)
    elif block.name == "stray_correlated":
        yield blank._replace(tau=_STRAY_PERIODS * source.period)
    elif prior := source.errors.get(block.name):
        mean = np.array(prior.mean) * prior.unit * (block.name != "clock_offset")
        sigma, walk = np.array(prior.sigma) * prior.unit, blank.walk + prior.walk
        tier = Tier.CONSIDERED if block.name == "theta" and not align else block.tier
        if block.always or sigma.any() or walk.any():
            yield blank._replace(tier=tier, mean=mean, sigma=sigma, walk=walk)
        elif mean.any():
            yield blank._replace(tier=Tier.KNOWN, mean=mean)
    elif block.always:
        yield blank
