"""The spots of light in an image: background, detection, and centroids with their σ."""

import math
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from starloop.fsw.jit import kernel, routine
from starloop.fsw.jit.records import Array, Record
from starloop.fsw.maths import linear as la

Pixels = NDArray[Any]  # uint16 or float32


class Spot(Record):
    x: float
    y: float
    sigma: float  # of x and of y, in pixels
    flux: float  # without its brightest pixel, so that a hot pixel has none
    peak: float  # its brightest pixel
    size: float  # the mean square radius of its upper half
    background: float
    noise: float  # of one pixel


# The background and its noise are taken as constant over a square of this side.
TILE: Final = 32
_STRIDE: Final = 4
_THRESHOLD_SIGMAS: Final = 5.0
_LARGEST_RADIUS: Final = 16
# What the smoothing leaves of white noise.
_NOISE_GAIN: Final = 70 / 256


class Detector:
    """Finds the brightest spots in images of one size, which is at least a tile each way."""

    def __init__(self, width: int, height: int, most: int) -> None:
        tiles = height // TILE, width // TILE
        self._smooth = np.zeros((height, width), np.float32)
        self._row = np.empty(width, np.float32)
        self._highest = np.empty((tiles[0], width), np.float32)
        self._samples = np.empty((*tiles, (TILE // _STRIDE) ** 2), np.float32)
        self._spots = Spot.zeros(most)

    def find(self, image: Pixels, noise: float = 0.0, gain: float = math.inf) -> Array[Spot]:
        """The spots, brightest first. They last until the next call.

        A calibrated camera gives the `noise` of a dark pixel and its `gain`, in electrons per
        count. Otherwise σ is from the measured noise of the background alone.
        """
        arrays = image, self._smooth, self._highest, self._samples
        self._highest.fill(-np.inf)
        _smooth(*arrays, self._row)
        self._samples.sort()
        count = _find(*arrays, noise, gain, self._spots)
        return self._spots[:count]


@kernel
def _smooth(image: Pixels, smooth: Pixels, highest: Pixels, samples: Pixels, row: Pixels) -> None:
    """The matched filter for a Gaussian of one pixel.

    Of the result, each tile gets `samples`, and each row of tiles the `highest` of each column.
    """
    (height, width), single = image.shape, np.float32
    four, six, norm = single(4), single(6), single(1 / 256)
    for y in range(height):
        a, b, c = image[max(y - 2, 0)], image[max(y - 1, 0)], image[y]
        d, e, out = image[min(y + 1, height - 1)], image[min(y + 2, height - 1)], smooth[y]
        for x in range(width):
            outer, inner = single(a[x]) + single(e[x]), single(b[x]) + single(d[x])
            row[x] = (outer + four * inner + six * single(c[x])) * norm
        for x in range(width - 4):
            out[x + 2] = row[x] + row[x + 4] + four * (row[x + 1] + row[x + 3]) + six * row[x + 2]
        out[0] = out[1] = out[2]
        out[width - 1] = out[width - 2] = out[width - 3]
        band = min(y // TILE, len(samples) - 1)
        top = highest[band]
        for x in range(width):
            top[x] = np.fmax(top[x], out[x])  # unlike max, it is vectorised
        if y % _STRIDE == 2 and y // TILE == band:
            first = y % TILE // _STRIDE * (TILE // _STRIDE)
            for tile in range(samples.shape[1]):
                for k in range(TILE // _STRIDE):
                    samples[band, tile, first + k] = out[tile * TILE + k * _STRIDE + 2]


@kernel
def _find(
    image: Pixels,
    smooth: Pixels,
    highest: Pixels,
    samples: Pixels,
    noise: float,
    gain: float,
    spots: Array[Spot],
) -> int:
    (height, width), (rows, columns, _), count = image.shape, samples.shape, 0
    for row in range(rows):
        for column in range(columns):
            background, spread = _background(samples, row, column)
            threshold = background + _THRESHOLD_SIGMAS * spread
            for x in range(column * TILE, (column + 1) * TILE if column < columns - 1 else width):
                if highest[row, x] <= threshold:
                    continue
                for y in range(row * TILE, (row + 1) * TILE if row < rows - 1 else height):
                    r = _radius(smooth, x, y, background) if smooth[y, x] > threshold else 0
                    if r:
                        count = _add(image, smooth, x, y, r, background, spread, spots, count)
    kept = 0
    for k in range(count):
        if noise:
            spots[k].noise = noise
        if _centre(image, spots[k], gain):
            spots[kept] = spots[k]
            kept += 1
    return kept


@routine
def _background(samples: Pixels, row: int, column: int) -> tuple[float, float]:
    """The tile's median, and σ from the upper side, since a camera may clip the lower to black.

    The neighbouring tiles steady σ, unless something bright in them would raise it by half.
    """
    median, one_sigma = samples.shape[2] // 2, round(0.841 * samples.shape[2])
    total, count, own = 0.0, 0, samples[row, column]
    for j in range(max(row - 1, 0), min(row + 2, samples.shape[0])):
        for i in range(max(column - 1, 0), min(column + 2, samples.shape[1])):
            total += samples[j, i, one_sigma] - samples[j, i, median]
            count += 1
    return float(own[median]), min(total / count, 1.5 * (own[one_sigma] - own[median]))


@routine
def _radius(smooth: Pixels, x: int, y: int, background: float) -> int:
    """Half the side of the first square about a peak that is below half of its height all round.

    It is 0 for a pixel that is no peak, and for an edge, a ridge or a cloud. Of equal pixels, as in
    a saturated star, the first is the peak.
    """
    peak = smooth[y, x]
    margin = min(x, y, smooth.shape[1] - 1 - x, smooth.shape[0] - 1 - y)
    for r in range(1, min(_LARGEST_RADIUS, margin) + 1):
        before, after = smooth[y, x - r], smooth[y, x + r]
        for k in range(-r, r + 1):
            before, after = max(before, smooth[y - r, x + k]), max(after, smooth[y + r, x + k])
        for k in range(1, r):
            before = max(before, smooth[y - k, x - r], smooth[y - k, x + r])
            after = max(after, smooth[y + k, x - r], smooth[y + k, x + r])
        if before >= peak or after > peak:
            return 0
        if max(before, after) < (peak + background) / 2:
            return r
    return 0


@routine
def _add(
    image: Pixels,
    smooth: Pixels,
    x: int,
    y: int,
    r: int,
    background: float,
    spread: float,
    spots: Array[Spot],
    count: int,
) -> int:
    """Put a peak in its place by flux, if it is among the brightest. Returns the new count."""
    half, flux, brightest = (smooth[y, x] + background) / 2, 0.0, -math.inf
    area = sum_x = sum_y = squares = 0
    for j in range(-r, r + 1):
        for i in range(-r, r + 1):
            # Less σ, or a wide patch of noise would sum to a bright star.
            value = image[y + j, x + i] - background - spread
            flux, brightest = flux + value, max(brightest, value)
            if smooth[y + j, x + i] >= half:
                area, sum_x, sum_y = area + 1, sum_x + i, sum_y + j
                squares += i * i + j * j
    flux, place = flux - brightest, count
    while place and spots[place - 1].flux < flux:
        if place < len(spots):
            spots[place] = spots[place - 1]
        place -= 1
    if place < len(spots):
        spot, dx, dy = spots[place], sum_x / area, sum_y / area
        spot.x, spot.y, spot.flux = x + 0.5 + dx, y + 0.5 + dy, flux
        spot.peak = brightest + background + spread
        spot.size = squares / area - dx * dx - dy * dy
        spot.background, spot.noise = background, spread / _NOISE_GAIN
    return min(count + 1, len(spots))


@routine
def _centre(image: Pixels, spot: Spot, gain: float) -> bool:
    """The centroid under a bell of weights that is centred on it, found by Newton's method.

    Its σ is the noise of the pixels, propagated through the same equation. Returns False if it
    does not settle, or if the bell leaves the image.
    """
    reach2 = 8 * max(spot.size, 1.0)
    reach = math.sqrt(reach2)
    for _ in range(12):
        x, y = spot.x, spot.y
        if not (reach <= x <= image.shape[1] - reach and reach <= y <= image.shape[0] - reach):
            return False
        # Sums for the first moment, for its slope, and for its covariance: xx, xy and yy.
        total, moment, slope, cov = 0.0, la.ZERO, la.ZERO, la.ZERO
        for j in range(int(y - reach + 0.5), int(y + reach + 0.5)):
            for i in range(int(x - reach + 0.5), int(x + reach + 0.5)):
                dx, dy, value = i + 0.5 - x, j + 0.5 - y, image[j, i] - spot.background
                inside, squares = 1 - (dx * dx + dy * dy) / reach2, (dx * dx, dx * dy, dy * dy)
                if inside > 0:
                    total += inside**3 * value
                    moment = la.add_scaled(moment, (dx, dy, 0.0), inside**3 * value)
                    slope = la.add_scaled(slope, squares, -6 / reach2 * inside**2 * value)
                    variance = spot.noise**2 + max(value, 0.0) / gain
                    cov = la.add_scaled(cov, squares, inside**6 * variance)
        xx, xy, yy = total + slope[0], slope[1], total + slope[2]
        determinant = xx * yy - xy * xy
        if not (total > 0 and xx > 0 and determinant > 0):
            return False
        dx = (yy * moment[0] - xy * moment[1]) / determinant
        dy = (xx * moment[1] - xy * moment[0]) / determinant
        spot.x, spot.y = x + dx, y + dy
        trace = la.dot(cov, (yy * yy + xy * xy, -2 * xy * (xx + yy), xx * xx + xy * xy))
        spot.sigma = math.sqrt(trace / 2) / determinant
        if dx * dx + dy * dy < 1e-5 * reach2:
            return True
    return False
