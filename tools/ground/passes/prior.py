"""The flight filter's state before any data, from a caller's arrays."""

from collections.abc import Mapping, Sequence
from typing import Final, Literal

import numpy as np

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError
from starloop.fsw.devices.sensor import Prior
from starloop.fsw.estimator.model.blocks import Tier
from starloop.fsw.estimator.model.layout import Layout, Source
from starloop.fsw.jit import Records
from starloop.fsw.jit.block import allocate, under, view
from starloop.tools.ground.passes.forward import PASS, start
from starloop.tools.ground.samples import OFF_DIAGONAL, Aiding, Fields, Rates

States = Literal[6, 9, 15]
_TIERS: Final = {6: Tier.BASE, 9: Tier.SCALE, 15: Tier.MISALIGNMENT}


def layout_of(
    sensors: Mapping[str, Aiding],
    gyros: Sequence[Rates],
    misalignment_sigma: Mapping[str, Floats | float],
) -> Layout:
    """The gyros are its last sensors."""
    sources = [_source(one, misalignment_sigma.get(name, 0.0)) for name, one in sensors.items()]
    return Layout([*sources, *map(_gyro_source, gyros)], omit=[Tier.EXPLANATION])


def last_tier(layout: Layout, states: States) -> Tier:
    """That of the last states to estimate. States that are known and stay so only cost time."""
    if states not in _TIERS:
        raise InputError(f"states must be 6, 9 or 15, not {states}")
    uncertain = (p.tier for p in layout.blocks if p.sigma.any() or p.walk.any())
    return max((tier for tier in uncertain if tier <= _TIERS[states]), default=Tier.BASE)


def initial_pass(
    layout: Layout, states: States, clock_guesses: Sequence[float], has_outages: bool
) -> Records:
    """An array of one PASS at its prior, for time tags from which the guesses have been taken."""
    tier = last_tier(layout, states)
    shapes = {
        **under("model", layout.model_shapes()),
        **under("filter", layout.filter_shapes(Tier.MOTION if has_outages else tier)),
        "motion.readings": len(layout.gyros),
    }
    passes = allocate(PASS, shapes)
    model = passes[0]["model"]
    layout.write(model)
    for at, guess in zip(view(model["sensors"])["at"]["clock_offset"], clock_guesses, strict=True):
        view(model["prior"])[at] -= guess if at else 0.0
    passes["filter"]["levels"], passes["size"] = 1.0, (size := layout.size(tier))
    # In an outage the filter also has the states that lie before the rate. They stay known.
    walks, view(model["prior_variance"])[size:] = view(model["walks"]), 0.0
    walks["density"][walks["at"] >= size] = 0.0
    start(passes)
    return passes


def _source(samples: Aiding, misalignment_sigma: Floats | float) -> Source:
    errors = _clock(samples) | {"theta": _prior(0.0, misalignment_sigma)}
    if isinstance(samples, Fields):
        errors["bias"] = _prior(samples.bias, samples.bias_sigma)
        errors["scale"] = _prior(samples.scale, samples.scale_sigma)
    return Source(samples.measures, tuple(samples.mount), errors, _terms(samples))


def _gyro_source(gyro: Rates) -> Source:
    matrices = gyro.errors, gyro.errors_sigma, gyro.errors_walk
    errors = _clock(gyro) | {
        "bias": _prior(gyro.bias, gyro.bias_sigma, gyro.rrw),
        "scale": _prior(*(np.diag(matrix) for matrix in matrices)),
        "misalignment": _prior(*(matrix[OFF_DIAGONAL] for matrix in matrices)),
    }
    return Source("rate", tuple(gyro.mount), errors, _terms(gyro), tuple(np.ones(3) * gyro.arw))


def _terms(samples: Aiding | Rates) -> list[tuple[Floats, float]]:
    return [(np.ones(3) * sigma, tau) for sigma, tau in samples.correlated]


def _clock(samples: Aiding | Rates) -> dict[str, Prior]:
    return {"clock_offset": Prior((0.0,), (samples.clock_offset_sigma,), None, 1.0)}


def _prior(mean: Floats | float, sigma: Floats | float, walk: Floats | float = 0.0) -> Prior:
    ones = np.ones(max(np.size(mean), 3))
    return Prior(tuple(ones * mean), tuple(ones * sigma), None, 1.0, tuple(ones * walk))
