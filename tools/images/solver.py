"""The attitude of one image from a camera of which little or nothing is known."""

import math
import threading
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import lru_cache
from typing import Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.camera import lens as optics
from starloop.fsw.camera.fitting import NONE
from starloop.fsw.camera.identification import FEWEST_SPOTS, MOST_SPOTS, Identifier
from starloop.fsw.camera.spots import TILE, Detector, Pixels, Spot
from starloop.fsw.jit.records import Array
from starloop.fsw.maths.quest import quest
from starloop.fsw.scenario.model import DEFAULT_EPOCH
from starloop.fsw.units import ARCSEC, DEG
from starloop.fsw.world.sky import Sky, all_stars
from starloop.tools.images.solution import Solution

# A field in degrees, and the factor by which the scale may differ from it.
_HINT_ZOOM: Final = 1.2
_UNHINTED: Final = ((50.0, 1.45), (27.0, 1.5), (9.5, 2.2))
# Soft or faint stars show better in a binned image. It keeps at least this many pixels each way.
_SMALLEST_BINNED: Final = 300


def solve_pixels(
    pixels: Pixels,
    year: int | None,
    fov_deg: float | None,
    false_match: float,
    sigma_px: float | None,
) -> Solution:
    sky = all_stars(datetime(year or DEFAULT_EPOCH.year, 7, 1, tzinfo=UTC))
    identifier, n_spots, reason = Identifier(sky.directions), 0, "few_stars"
    for spots in _spots_at_each_binning(pixels):
        n_spots = max(n_spots, len(spots))
        if len(spots) < FEWEST_SPOTS:
            continue
        reason = "no_pattern" if reason == "few_stars" else reason
        for guess, zoom in [(fov_deg, _HINT_ZOOM)] if fov_deg else _UNHINTED:
            lens = optics.make_lens(pixels.shape[::-1], guess * DEG)
            chance = identifier.search(spots, lens, _lens_sigma(lens), zoom, false_match)
            if chance > false_match:
                continue
            if identifier.fit.lens[optics.PARITY] < 0:
                return Solution(False, "mirrored", n_spots)
            if solution := _refined(identifier, spots, sky, chance, sigma_px):
                return solution
            reason = "uncertain"
    return Solution(False, "saturated" if _is_saturated(pixels) else reason, n_spots)


@lru_cache(maxsize=4)
def _detector(width: int, height: int, thread: int) -> Detector:
    """Its memory serves many images, but only of one thread."""
    return Detector(width, height, MOST_SPOTS)


def _spots_at_each_binning(pixels: Pixels) -> Iterator[Array[Spot]]:
    binning = 1
    while min(pixels.shape) >= (TILE if binning == 1 else _SMALLEST_BINNED):
        height, width = pixels.shape
        spots = _detector(width, height, threading.get_ident()).find(pixels)
        for name in "x", "y", "sigma":
            spots[name] *= binning
        yield spots
        rows = np.add(pixels[: height - 1 : 2], pixels[1::2], dtype=np.float32)
        pixels, binning = rows[:, : width - 1 : 2] + rows[:, 1::2], 2 * binning


def _lens_sigma(lens: Floats) -> Floats:
    """What lenses are like: a few per cent of distortion, and more as the field grows."""
    scale = lens[optics.SCALE]
    wide = scale**2 / 10
    return np.array([scale, 0.02 + wide, 0.002 + wide, 0.001 + wide, 0.001 + wide])


def _is_saturated(pixels: Pixels) -> bool:
    """Whether most pixels are at the top of a converter of 8 bits or more."""
    top = float(pixels.max())
    full = top >= 250 and -math.log2(top) % 1 < 0.03
    return full and bool(np.mean(pixels == top) > 0.5)


def _refined(
    identifier: Identifier, spots: Array[Spot], sky: Sky, chance: float, sigma_px: float | None
) -> Solution | None:
    identifier.refine(spots)
    fit, stars = identifier.fit, identifier.matches[identifier.matches["star"] != NONE]
    if len(stars) < FEWEST_SPOTS:
        return None
    lens = fit.lens
    obs = optics.directions(lens, stars["x"], stars["y"])
    weights = optics.weights(lens, obs, sigma_px or stars["sigma"])
    solved, q, taste, _ = quest(obs, sky.directions[stars["star"]], weights, len(stars))
    # Unlike QUEST's, this covariance allows for the lens having been fitted to the same stars.
    cov, fov = fit.cov[:3, :3], optics.field_of_view(lens)
    if not (solved and np.all(3 * np.sqrt(cov.diagonal()) < (fov / 100, fov / 100, DEG))):
        return None
    return Solution(
        True,
        None,
        len(spots),
        *optics.pointing(np.array(q)),
        fov / DEG,
        np.array(q),
        len(stars),
        taste,
        np.linalg.inv((cov + cov.T) / 2).ravel().astype(np.float64),
        sigma_arcsec=float(weights.mean() ** -0.5 / ARCSEC),
        rms_px=math.sqrt(stars["miss"].mean()),
        focal_length_px=1 / optics.pixel_size(lens),
        distortion=lens[[optics.K1, optics.K2, optics.TILT_X, optics.TILT_Y]],
        false_match=chance,
        star_ids=sky.ids[stars["star"]],
        centroids=np.column_stack([stars["x"], stars["y"]]),
        centroid_sigmas=stars["sigma"].copy(),
    )
