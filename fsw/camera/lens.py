"""From pixels to directions and back.

The camera looks along +z, with +x to the right and +y down. Pixels count from the top left corner
of the image, so the middle of the first is at (0.5, 0.5). With p the offset from the centre in
half diagonals, a direction is (g p, 1), where g = scale (1 + k1 p² + k2 p⁴ + tilt·p).
"""

import math
from collections.abc import Sequence
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.fsw.jit import routine
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.linear import Vec

# A lens is an array. The five terms that can be fitted come first; the tilt is the effect of an
# optical axis that misses the centre. PARITY is -1 for a mirrored image, and RADIUS half of the
# diagonal in pixels.
SCALE, K1, K2, TILT_X, TILT_Y, CENTRE_X, CENTRE_Y, RADIUS, PARITY = range(9)
TERMS: Final = 5


def make_lens(pixels: Sequence[int], fov: float, k1: float = 0.0) -> Floats:
    """`fov` is the field across the width of a pinhole with the same focal length."""
    (width, height), radius = pixels, math.hypot(*pixels) / 2
    scale = math.tan(fov / 2) * radius / (width / 2)
    return np.array([scale, k1, 0, 0, 0, width / 2, height / 2, radius, 1.0])


def pixel_size(lens: Floats) -> float:
    """The angle of a pixel at the centre: 1 over the focal length."""
    return float(lens[SCALE] / lens[RADIUS])


def field_of_view(lens: Floats) -> float:
    return 2 * math.atan(pixel_size(lens) * lens[CENTRE_X])


def pointing(q: Floats) -> Vec:
    """In degrees: the RA and declination of the centre, and north counter-clockwise from up."""
    right, down, (x, y, z) = rot.matrix(rot.quat(q))
    ra, dec = math.atan2(y, x), math.atan2(z, math.hypot(x, y))
    roll = math.atan2(-right[2], -down[2])
    return math.degrees(ra) % 360, math.degrees(dec), math.degrees(roll) % 360


def weights(lens: Floats, rays: Floats, sigma_px: Floats | float) -> Floats:
    """1/σ² of directions. A pixel spans a smaller angle away from the axis."""
    return (sigma_px * pixel_size(lens)) ** -2.0 / rays[:, 2] ** 3


def in_cone(lens: Floats, q: Floats, stars: Floats) -> tuple[NDArray[np.int64], Floats]:
    """The rows of the stars that may be in the image, and their directions in sensor axes."""
    attitude = np.array(rot.matrix(rot.quat(q)))
    rows = np.flatnonzero(stars @ attitude[2] > corner_cosine(lens))
    return rows, stars[rows] @ attitude.T


def directions(lens: Floats, x: Floats, y: Floats) -> Floats:
    rays: Floats = np.column_stack([*tangents(lens, x, y), np.ones(len(x))])
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    return rays


def project(lens: Floats, rays: Floats) -> Floats:
    """Rows of x and y for directions `in_cone`, by a lens as `make_lens` gives it."""
    wanted = rays[:, :2] / rays[:, 2:] / lens[SCALE]
    r2, shrink = np.sum(wanted**2, axis=1, keepdims=True), np.ones((len(rays), 1))
    for _ in range(4 if lens[K1] else 0):
        bend = lens[K1] * r2 * shrink**2
        shrink -= (shrink * (1 + bend) - 1) / (1 + 3 * bend)
    places: Floats = wanted * shrink * lens[RADIUS] + lens[[CENTRE_X, CENTRE_Y]]
    return places


@routine
def offsets(lens: Floats, x: Any, y: Any) -> tuple[Any, Any]:
    return lens[PARITY] * (x - lens[CENTRE_X]) / lens[RADIUS], (y - lens[CENTRE_Y]) / lens[RADIUS]


@routine
def tangents(lens: Floats, x: Any, y: Any) -> tuple[Any, Any]:
    u, v = offsets(lens, x, y)
    r2 = u * u + v * v
    gain = 1 + r2 * (lens[K1] + r2 * lens[K2]) + lens[TILT_X] * u + lens[TILT_Y] * v
    return lens[SCALE] * gain * u, lens[SCALE] * gain * v


@routine
def direction(lens: Floats, x: float, y: float) -> Vec:
    u, v = tangents(lens, x, y)
    return la.unit((u, v, 1.0))


@routine
def corner_cosine(lens: Floats) -> float:
    """The cosine of the half angle of a cone that holds the image."""
    edge = lens[SCALE] * (1 + lens[K1] + lens[K2] + abs(lens[TILT_X]) + abs(lens[TILT_Y]))
    return 1 / math.sqrt(1 + edge * edge)
