"""A calibrated tracker: lost in space on the whole image, then in windows about its guide stars."""

from typing import Final

import numpy as np
from scipy.spatial import KDTree

from starloop.bus.batch import Floats
from starloop.fsw.camera import lens as optics
from starloop.fsw.camera.identification import MOST_SPOTS, Identifier
from starloop.fsw.camera.spots import TILE, Detector, Pixels, Spot
from starloop.fsw.devices.tracker import FALSE_MATCH
from starloop.fsw.jit.records import Array, Integers
from starloop.fsw.world.sky import Sky

# What a neighbour may do to a guide star's centroid.
_PULL_PX: Final = 0.01
# A neighbour with this share of its light could be taken for a guide star.
_RIVAL: Final = 0.4
_KNOWN_LENS: Final = np.full(optics.TERMS, 1e-9)


class Finder:
    """Finds stars in the images of one camera. `spots` is what it last saw."""

    def __init__(
        self, lens: Floats, sky: Sky, guides: Sky, windows: int, noise: float, gain: float
    ) -> None:
        self._lens, self._guides, self._calibration = lens, guides, (noise, gain)
        self._size = (2 * lens[[optics.CENTRE_X, optics.CENTRE_Y]]).astype(int)
        self._whole = Detector(self._size[0], self._size[1], MOST_SPOTS)
        self._identifier = Identifier(sky.directions)
        # The windows lie one below the other, and are searched as one image.
        self._windows = np.zeros((windows, TILE, TILE), np.uint16)
        self._windowed = Detector(TILE, windows * TILE, 4 * windows)
        self.spots = Spot.zeros(0)

    def detect(self, image: Pixels) -> Array[Spot]:
        self.spots = self._whole.find(image, *self._calibration)
        return self.spots

    def identify(self, spots: Array[Spot]) -> Floats | None:
        """A first attitude, lost in space."""
        identifier = self._identifier
        identifier.new_image()
        chance = identifier.search(spots, self._lens, _KNOWN_LENS, 1.02, FALSE_MATCH)
        found = chance <= FALSE_MATCH and identifier.fit.lens[optics.PARITY] > 0
        return identifier.fit.q.copy() if found else None

    def in_windows(self, image: Pixels, q: Floats) -> tuple[Integers, int]:
        """The guide stars of the `spots` near where `q` expects them, and how many were sought."""
        rows, rays = optics.in_cone(self._lens, q, self._guides.directions)
        corners = np.rint(optics.project(self._lens, rays) - TILE / 2).astype(int)
        inside = np.flatnonzero(np.all((corners >= 0) & (corners <= self._size - TILE), axis=1))
        chosen = inside[: len(self._windows)]
        for k, (x, y) in enumerate(np.resize(corners[chosen], (len(self._windows), 2))):
            self._windows[k] = image[y : y + TILE, x : x + TILE]
        spots = self._windowed.find(self._windows.reshape(-1, TILE), *self._calibration)
        windows, brightest = np.unique(spots["y"].astype(int) // TILE, return_index=True)
        self.spots, found = spots[brightest[windows < len(chosen)]], windows[windows < len(chosen)]
        self.spots["x"] += corners[chosen[found], 0]
        self.spots["y"] += corners[chosen[found], 1] - found * TILE
        return rows[chosen[found]], len(chosen)


def full_sigmas(spots: Array[Spot], psf_sigma_px: float, top: int) -> Floats:
    """Each centroid's σ, with the errors that are not noise.

    They are those of faint neighbours, and two that were measured on spots without noise: of a
    spot too small for the pixels, and of a saturated one.
    """
    small, saturated = 0.175 * np.exp(-11.3 * psf_sigma_px**2), 0.05 * (spots["peak"] > top - 0.5)
    sigmas: Floats = np.sqrt(spots["sigma"] ** 2 + (_PULL_PX / 2) ** 2 + small**2 + saturated**2)
    return sigmas


def isolated(guides: Sky, sky: Sky, pixel: float, psf_sigma_px: float) -> Sky:
    """The guide stars whose centroids no neighbour pulls, and whose windows hold no rival."""
    pairs = KDTree(guides.directions).sparse_distance_matrix(
        KDTree(sky.directions), 0.75 * TILE * pixel, output_type="ndarray"
    )
    pairs = pairs[guides.ids[pairs["i"]] != sky.ids[pairs["j"]]]
    light = 10 ** (0.4 * (guides.magnitudes[pairs["i"]] - sky.magnitudes[pairs["j"]]))
    apart = pairs["v"] / pixel
    pull = light * apart * np.exp(-(apart**2) / (6 * max(psf_sigma_px, 1) ** 2))
    keep = np.ones(len(guides.ids), bool)
    keep[pairs["i"][(pull > _PULL_PX) | (light > _RIVAL)]] = False
    return Sky(guides.ids[keep], guides.directions[keep], guides.magnitudes[keep])
