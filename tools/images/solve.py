"""Solving a file or an array. The solver itself is loaded with the first image."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.fsw.devices.tracker import FALSE_MATCH
from starloop.tools.images.reading import Photo, grey, read_photo
from starloop.tools.images.solution import Solution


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

    from starloop.tools.images.solver import solve_pixels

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
