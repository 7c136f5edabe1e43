"""The result of solving an image."""

from dataclasses import dataclass, field
from typing import Final

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats

REASONS: Final = {
    "saturated": "most of the image is saturated",
    "few_stars": "too few stars",
    "no_pattern": "no pattern of its spots matches the sky",
    "mirrored": "the image is mirrored; flip it, and solve it again",
    "uncertain": "the matched stars are too few or too close together to fix the attitude",
}


@dataclass(frozen=True)
class Solution:
    """What `starloop solve` reports of an image. Unless it is `solved`, it has no attitude."""

    solved: bool
    reason: str | None = None
    n_spots: int = 0
    ra_deg: float | None = None
    dec_deg: float | None = None
    roll_deg: float | None = None
    fov_deg: float | None = None
    q: Floats | None = None
    n_stars: int = 0
    taste: float | None = None
    inv_cov: Floats | None = None
    sigma_arcsec: float | None = None
    rms_px: float | None = None
    focal_length_px: float | None = None
    distortion: Floats | None = None
    false_match: float | None = None
    star_ids: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    centroids: Floats = field(default_factory=lambda: np.empty((0, 2)))
    centroid_sigmas: Floats = field(default_factory=lambda: np.empty(0))
