"""`solve_image` and its result. The solver itself is loaded with the first image."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.fsw.devices.tracker import FALSE_MATCH
from starloop.tools.images.reading import Photo, grey, read_photo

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


def solve_image(
    image: str | os.PathLike[str] | NDArray[Any],
    fov_deg: float | None = None,
    *,
    false_match: float = FALSE_MATCH,
    sigma_px: float | None = None,
) -> Solution:
    """The attitude of a file, or of an array of rows from the top, grey or with colours last."""
    if isinstance(image, str | os.PathLike):
        return solve_photo(read_photo(Path(image)), str(image), fov_deg, false_match, sigma_px)
    try:
        photo = Photo(grey(np.asarray(image)))
    except InputError as error:
        raise InputError(f"the array {error}") from None
    return solve_photo(photo, "", fov_deg, false_match, sigma_px)


def solve_photo(
    photo: Photo,
    name: str,
    fov_deg: float | None = None,
    false_match: float = FALSE_MATCH,
    sigma_px: float | None = None,
) -> Solution:
    """A photo that may be either way up is left the way in which it is not mirrored."""
    for what, value, low, high in (
        ("field of view in degrees", fov_deg, 2, 90),
        ("probability of a false match", false_match, 1e-30, 1e-3),
        ("σ of a centroid in pixels", sigma_px, 1e-4, 100),
    ):
        if value is not None and not low <= value <= high:
            raise InputError(f"the {what} must be from {low:g} to {high:g}, not {value:g}")

    from starloop.tools.images.solving import solve_pixels

    # An earlier date is that of a clock that was never set.
    year = photo.taken.year if photo.taken and 1980 < photo.taken.year < 2100 else None
    solution = solve_pixels(photo.pixels, year, fov_deg, false_match, sigma_px)
    if solution.reason == "mirrored" and photo.either_way_up:
        log.warning(
            f"{name}: it has no ROWORDER, and is mirrored with its first row at the bottom, so "
            "that row is taken as the top"
        )
        photo.pixels = photo.pixels[::-1].copy()
        return solve_pixels(photo.pixels, year, fov_deg, false_match, sigma_px)
    return solution
