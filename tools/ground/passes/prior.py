"""The flight filter's state before any data, from a caller's arrays."""

from collections.abc import Iterable, Sequence
from typing import Final, Literal

import numpy as np

from starloop.bus.errors import InputError
from starloop.fsw.estimator.model.blocks import Tier
from starloop.fsw.estimator.model.layout import Layout, Source
from starloop.fsw.jit.block import new_block, under
from starloop.tools.ground.passes.forward import Pass, start
from starloop.tools.ground.samples import Aiding, Rates

States = Literal[6, 9, 15]
_TIERS: Final = {6: Tier.BASE, 9: Tier.SCALE, 15: Tier.MISALIGNMENT}


def layout_of(sensors: Iterable[Aiding | Rates]) -> Layout:
    return Layout([*map(_source, sensors)], omit=[Tier.EXPLANATION])


def last_tier(layout: Layout, states: States) -> Tier:
    """That of the last states to estimate. States that are known and stay so only cost time."""
    if states not in _TIERS:
        raise InputError(f"states must be 6, 9 or 15, not {states}")
    uncertain = (p.tier for p in layout.blocks if p.sigma.any() or p.walk.any())
    return max((tier for tier in uncertain if tier <= _TIERS[states]), default=Tier.BASE)


def initial_pass(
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
