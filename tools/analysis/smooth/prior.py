"""The flight filter's state before any data, from a caller's arrays."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError
from starloop.fsw.estimator.filter import BIAS, FILTER, MAX_STATES
from starloop.fsw.estimator.measurements import SENSOR
from starloop.fsw.maths.jit import Records, aligned_zeros
from starloop.tools.analysis.measurements.extract import OFF_DIAGONAL, unit
from starloop.tools.analysis.measurements.samples import Fields, Rates, Samples, matrix

States = Literal[6, 9, 15]


def initial_filter(
    sensors: Mapping[str, Samples],
    gyro: Rates,
    states: States,
    misalignment_sigma: Mapping[str, Floats | float],
) -> tuple[Records, Records]:
    """The flight filter with its prior, and the sensors as it knows them."""
    records, extras = np.zeros(len(sensors), SENSOR), list[float]()
    for record, (name, samples) in zip(records, sensors.items(), strict=True):
        record["mount"] = unit(np.asarray(samples.mount, float))
        priors = {"align_at": misalignment_sigma.get(name, 0.0)}
        if isinstance(samples, Fields):
            record["bias"], record["gain"] = samples.bias, 1 + samples.scale
            priors["bias_at"] = samples.bias_sigma
        for place, sigma in priors.items():
            if np.any(sigma):
                record[place] = 6 + len(extras)
                extras += list(np.ones(3) * sigma)
    if len(extras) + 15 > MAX_STATES:
        raise InputError("there are too many misalignments and magnetometer biases to estimate")

    def by_state(
        rate: Floats | float, bias: Floats | float, more: list[float], of: Floats
    ) -> Floats:
        parts = [
            np.ones(3) * rate,
            np.ones(3) * bias,
            np.array(more),
            np.diag(of),
            of[OFF_DIAGONAL],
        ]
        return np.pad(np.concatenate(parts), (0, MAX_STATES - 15 - len(more)))

    filters, none = aligned_zeros(1, FILTER), [0.0] * len(extras)
    f, scale_at = filters[0], 6 + len(extras)
    sigmas = by_state(0, gyro.bias_sigma, extras, gyro.errors_sigma)
    f["x"] = by_state(0, gyro.bias, none, gyro.errors)
    f["walk"] = by_state(gyro.arw, gyro.rrw, none, gyro.errors_walk) ** 2
    # States that are known and stay so would only cost time.
    uncertain = np.flatnonzero((sigmas + f["walk"])[scale_at : scale_at + states - 6])
    f["n"] = n = scale_at + (0 if not len(uncertain) else 3 if uncertain[-1] < 3 else 9)
    f["cov"][range(BIAS, n), range(BIAS, n)] = sigmas[BIAS:n] ** 2
    f["scale_at"], f["q"], f["mount"] = scale_at, (0, 0, 0, 1), matrix(gyro.mount).T.ravel()
    f["to_body"] = (matrix(gyro.mount) @ np.linalg.inv(np.eye(3) + gyro.errors)).ravel()
    f["axes"], f["axes"][BIAS // 3] = np.eye(3).ravel(), f["mount"]
    for record in records[records["bias_at"] > 0]:
        f["axes"][record["bias_at"] // 3] = matrix(record["mount"]).T.ravel()
    return filters, records
