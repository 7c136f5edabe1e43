"""The metrics of control. Each is the largest value of something true within a window."""

from collections.abc import Callable
from typing import Final

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.fsw.keys import normalised
from starloop.fsw.scenario.checks import Check
from starloop.fsw.units import ARCSEC, DEG


def _rate(truth: Batch, _: Check) -> Floats:
    rate = truth.columns.get("rate", np.full((len(truth), 3), np.nan))
    return np.asarray(np.linalg.norm(rate, axis=1) / DEG)


def _pointing_error(truth: Batch, check: Check) -> Floats:
    along = truth["q"] @ normalised(check.target_q)
    across = np.linalg.norm(truth["q"] - np.outer(along, normalised(check.target_q)), axis=1)
    return np.asarray(2 * np.arctan2(across, np.abs(along)) / ARCSEC)


def _momentum(wheel: Batch, _: Check) -> Floats:
    return np.asarray(np.abs(wheel["momentum"]))


# Each metric's family of topics, and its value for each message.
PEAKS: Final[dict[str, tuple[str, Callable[[Batch, Check], Floats]]]] = {
    "rate_max_deg_per_s": ("truth", _rate),
    "pointing_error_max_arcsec": ("truth", _pointing_error),
    "wheel_momentum_max_nms": ("wheel", _momentum),
}
