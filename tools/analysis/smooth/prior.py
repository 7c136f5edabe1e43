"""The flight filter's state before any data, from a caller's arrays."""

from collections.abc import Mapping
from typing import Final, Literal

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.devices.sensor import Prior
from starloop.fsw.estimator.blocks import Tier
from starloop.fsw.estimator.layout import Layout, Source
from starloop.fsw.maths.arena import allocate, under
from starloop.fsw.maths.jit import Records
from starloop.tools.analysis.measurements.extract import OFF_DIAGONAL
from starloop.tools.analysis.measurements.samples import Attitudes, Fields, Rates, Samples
from starloop.tools.analysis.smooth.forward import PASS, start

States = Literal[6, 9, 15]
_TIERS: Final = {6: Tier.BASE, 9: Tier.SCALE, 15: Tier.MISALIGNMENT}


def initial_pass(
    sensors: Mapping[str, Samples],
    gyro: Rates,
    states: States,
    misalignment_sigma: Mapping[str, Floats | float],
) -> Records:
    """An array of one PASS, whose filter is at its prior. The gyro is its last sensor."""
    sources = [_source(one, misalignment_sigma.get(name, 0.0)) for name, one in sensors.items()]
    layout = Layout([*sources, _gyro_source(gyro)], omit=(Tier.EXPLANATION, Tier.MOTION))
    # States that are known and stay so would only cost time.
    uncertain = (p.tier for p in layout.blocks if p.sigma.any() or p.walk.any())
    tier = max((tier for tier in uncertain if tier <= _TIERS[states]), default=Tier.BASE)
    shapes = {
        **under("model", layout.model_shapes()),
        **under("filter", layout.filter_shapes(tier)),
        "motion.readings": len(layout.gyros),
    }
    passes = allocate(PASS, shapes)
    layout.write(passes[0]["model"])
    passes["filter"]["levels"] = 1.0
    start(passes, layout.size(tier))
    return passes


def _source(samples: Samples, misalignment_sigma: Floats | float) -> Source:
    mount, errors = tuple(samples.mount), {"theta": _prior(0.0, misalignment_sigma)}
    if isinstance(samples, Fields):
        errors["bias"] = _prior(samples.bias, samples.bias_sigma)
        errors["scale"] = _prior(samples.scale, 0.0)
        return Source("vector", mount, errors)
    return Source("attitude" if isinstance(samples, Attitudes) else "direction", mount, errors)


def _gyro_source(gyro: Rates) -> Source:
    matrices = gyro.errors, gyro.errors_sigma, gyro.errors_walk
    errors = {
        "bias": _prior(gyro.bias, gyro.bias_sigma, gyro.rrw),
        "scale": _prior(*(np.diag(matrix) for matrix in matrices)),
        "misalignment": _prior(*(matrix[OFF_DIAGONAL] for matrix in matrices)),
    }
    return Source("rate", tuple(gyro.mount), errors, arw=tuple(np.ones(3) * gyro.arw))


def _prior(mean: Floats | float, sigma: Floats | float, walk: Floats | float = 0.0) -> Prior:
    ones = np.ones(max(np.size(mean), 3))
    return Prior(tuple(ones * mean), tuple(ones * sigma), None, 1.0, tuple(ones * walk))
