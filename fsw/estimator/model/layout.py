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
from starloop.fsw.estimator.model.records import KINDS, Model
from starloop.fsw.jit.block import Shapes
from starloop.fsw.jit.simd import padded
from starloop.fsw.keys import normalised
from starloop.fsw.maths import rotations as rot

# An undeclared correlated error is sought with a correlation time of this many samples.
_UNDECLARED_PERIODS: Final = 10.0


@dataclass(frozen=True)
class Source:
    """A sensor as the filter needs it, in SI units."""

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
    """A block of a sensor, or with `owner` -1 of the body. Only a Gauss-Markov one has `tau`."""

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

    def write(self, model: Model) -> None:
        """Fill in a model that has `model_shapes`."""
        for number, (sensor, source) in enumerate(zip(model.sensors, self.sources, strict=True)):
            sensor.kind, sensor.period = KINDS.index(source.measures), source.period
            sensor.mount[:], sensor.axes[:] = normalised(source.mount), self._axes(number)
            sensor.white[:], sensor.correlated = np.square(source.arw), len(source.correlated)
            sensor.gyro = self.gyros.index(number) if number in self.gyros else -1
            sensor.align_variance = _total_variance(source.errors.get("theta"))
            sensor.bias_variance = _total_variance(source.errors.get("bias"))
            sensor.scale_variance = _total_variance(source.errors.get("scale"))
            if source.measures in ("direction", "vector"):  # to a first attitude these are constant
                sensor.align_variance += sum(np.sum(sigma**2) for sigma, _ in source.correlated)
        for placed in reversed(self.blocks):
            blocks = model.sensors[placed.owner].at if placed.owner >= 0 else model.at
            setattr(blocks, placed.block.name, placed.at)
            if placed.block.level == RRW:
                model.sensors[placed.owner].bias_walk[:] = placed.walk**2
            model.prior[placed.states] = placed.mean
            model.prior_variance[placed.states] = placed.sigma**2
        model.gyros[:], model.walks[:] = self.gyros, self._walks
        model.gauss_markovs[:], model.vectors[:] = self._gauss_markovs, self._vectors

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


def _total_variance(prior: Prior | None) -> float:
    return float(np.sum(np.square(prior.sigma)) * prior.unit**2) if prior else 0.0


def _of_sensor(blank: Placed, source: Source, align: bool) -> Iterator[Placed]:
    block = blank.block
    if block.name == "correlated":
        yield from (blank._replace(sigma=sigma, tau=tau) for sigma, tau in source.correlated)
    elif block.name == "undeclared_correlated":
        yield blank._replace(tau=_UNDECLARED_PERIODS * source.period)
    elif prior := source.errors.get(block.name):
        mean = blank.mean if block.name == "clock_offset" else np.array(prior.mean) * prior.unit
        sigma, walk = np.array(prior.sigma) * prior.unit, blank.walk + prior.walk
        tier = Tier.CONSIDERED if block.name == "theta" and not align else block.tier
        if block.always or sigma.any() or walk.any():
            yield blank._replace(tier=tier, mean=mean, sigma=sigma, walk=walk)
        elif mean.any():
            yield blank._replace(tier=Tier.KNOWN, mean=mean)
    elif block.always:
        yield blank
