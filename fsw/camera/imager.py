"""From the light of the stars to the counts of the pixels."""

import math
from typing import Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.camera import lens as optics
from starloop.fsw.camera.spots import Pixels
from starloop.fsw.devices.tracker import Camera
from starloop.fsw.jit import kernel, routine
from starloop.fsw.jit.records import Integers
from starloop.fsw.world.sky import Sky

_FALSE_MAGNITUDES: Final = 2.0, 6.0
# The black level, as a share of the range, keeps the noise from being clipped.
_BLACK: Final = 1 / 64
# Each row takes its noise from a random place among so many unit normals, to save drawing them.
_NORMALS: Final = 2**21
_REACH_SIGMAS: Final = 4.5
_MOST_STEPS: Final = 200


class Imager:
    """After an exposure, `drawn` has the Hipparcos number (0 if false), x, y and magnitude."""

    def __init__(
        self, keys: Camera, fov: float, exposure_s: float, sky: Sky, making: np.random.Generator
    ) -> None:
        width, height = keys.pixels
        k1 = keys.distortion if keys.true_distortion is None else keys.true_distortion
        self.lens, self.exposure_s = optics.make_lens(keys.pixels, fov, k1), exposure_s
        self.top = 2**keys.bits - 1
        self.gain = keys.full_well_e / self.top
        self._floor_variance = keys.read_noise_e**2 + keys.dark_e_per_s * exposure_s
        self.dark_noise = math.sqrt(self._floor_variance / self.gain**2 + 1 / 12)
        self.image: Pixels = np.zeros((height, width), np.uint16)
        self._charge = np.zeros((height, width), np.float32)
        self.drawn: Floats = np.empty((0, 4))
        self._keys, self._sky = keys, sky
        self._hot = making.integers(self.image.size, size=keys.hot_pixels)
        self._hot_e = making.exponential(keys.hot_pixel_e_per_s * exposure_s, keys.hot_pixels)
        self._normals = making.standard_normal(_NORMALS + width, np.float32)
        self._profile = np.empty(2 * math.ceil(_REACH_SIGMAS * keys.psf_sigma_px) + 2)

    def expose(
        self, q: Floats, rate: Floats, chance: np.random.Generator, noise: float = 1
    ) -> None:
        """`q` is the attitude at the middle of the exposure, and `rate` is in sensor axes."""
        keys, charge = self._keys, self._charge
        rows, rays = optics.in_cone(self.lens, q, self._sky.directions)
        swept = np.cross(rays, rate * self.exposure_s / 2)
        start, end = (optics.project(self.lens, rays + side * swept) for side in (-1, 1))
        false = chance.uniform(0, keys.pixels, (chance.poisson(keys.false_stars), 2))
        start, end = np.vstack([start, false]), np.vstack([end, false])
        magnitudes = np.r_[
            self._sky.magnitudes[rows], chance.uniform(*_FALSE_MAGNITUDES, len(false))
        ]
        ids = np.r_[self._sky.ids[rows], np.zeros(len(false))]
        self.drawn = np.column_stack([ids, (start + end) / 2, magnitudes])
        electrons = keys.zero_magnitude_e_per_s * self.exposure_s * 10 ** (-0.4 * magnitudes)
        charge.flat[self._hot] = self._hot_e
        _draw(charge, start, end, electrons, keys.psf_sigma_px, self._profile)
        black = _BLACK * self.top + keys.dark_e_per_s * self.exposure_s / self.gain
        places = chance.integers(_NORMALS, size=len(charge))
        levels = self._floor_variance, noise, 1 / self.gain, black, self.top
        _read_out(charge, self.image, self._normals, places, *map(float, levels))

    def blind(self) -> None:
        self.image.fill(self.top)
        self.drawn = self.drawn[:0]


@kernel
def _draw(
    image: Pixels, start: Floats, end: Floats, electrons: Floats, sigma: float, profile: Floats
) -> None:
    """Each star as Gaussians along its smear, integrated over the pixels."""
    (height, width), side = image.shape, len(profile)
    for star in range(len(start)):
        dx, dy = end[star, 0] - start[star, 0], end[star, 1] - start[star, 1]
        steps = min(int(math.hypot(dx, dy) / sigma) + 1, _MOST_STEPS)
        for step in range(steps):
            x = start[star, 0] + dx * (step + 0.5) / steps
            y = start[star, 1] + dy * (step + 0.5) / steps
            left, top = round(x) - side // 2, round(y) - side // 2
            if not (-side < left < width and -side < top < height):
                continue
            for i in range(side):
                profile[i] = _share(left + i - x, sigma) * electrons[star] / steps
            for j in range(max(top, 0), min(top + side, height)):
                share = _share(j - y, sigma)
                for i in range(max(left, 0), min(left + side, width)):
                    image[j, i] += share * profile[i - left]


@routine
def _share(edge: float, sigma: float) -> float:
    """The part of a Gaussian between `edge` and the next pixel's."""
    scale = math.sqrt(0.5) / sigma
    return (math.erf((edge + 1) * scale) - math.erf(edge * scale)) / 2


@kernel
def _read_out(
    charges: Pixels,
    image: Pixels,
    normals: Pixels,
    places: Integers,
    floor_variance: float,
    noise: float,
    counts_per_e: float,
    black: float,
    top: float,
) -> None:
    """Shot and read noise, as one Gaussian, and the converter. It empties the pixels."""
    single = np.float32
    for y in range(len(image)):
        line, out, normal = charges[y], image[y], normals[places[y] :]
        for x in range(len(line)):
            charge = line[x] + single(noise) * np.sqrt(line[x] + single(floor_variance)) * normal[x]
            counts = np.rint(charge * single(counts_per_e) + single(black))
            line[x], out[x] = 0, np.int32(min(max(counts, single(0)), single(top)))
