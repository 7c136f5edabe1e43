"""What a controller achieves, from the truth."""

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.fsw.keys import normalised
from starloop.fsw.units import ARCSEC, DEG


def rate_deg_per_s(truth: Batch) -> Floats:
    rate = truth.columns.get("rate", np.full((len(truth), 3), np.nan))
    return np.asarray(np.linalg.norm(rate, axis=1) / DEG)


def pointing_error_arcsec(truth: Batch, target_q: tuple[float, ...]) -> Floats:
    along = truth["q"] @ normalised(target_q)
    across = np.linalg.norm(truth["q"] - np.outer(along, normalised(target_q)), axis=1)
    return np.asarray(2 * np.arctan2(across, np.abs(along)) / ARCSEC)
