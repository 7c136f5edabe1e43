"""Images of the sky and of random stars, made without the product's camera or lens."""

import csv
from collections import Counter

import numpy as np
from harness import outside_data
from scipy.spatial.transform import Rotation

from starloop.fsw.scenario.model import DEFAULT_EPOCH
from starloop.fsw.world.sky import all_stars
from starloop.tools.api import solve_image


def paint(shape, xy, light, rng, psf=1.0, noise=5.0, floor=500.0):
    """Gaussian spots on a noisy floor, as 16 bits. The first pixel's middle is (0.5, 0.5)."""
    image = floor + noise * rng.standard_normal(shape, np.float32)
    reach = int(5 * psf) + 1
    for (x, y), amount in zip(xy, light, strict=True):
        left, top = max(int(x) - reach, 0), max(int(y) - reach, 0)
        patch = image[top : max(int(y) + reach + 1, 0), left : max(int(x) + reach + 1, 0)]
        rows, columns = np.ogrid[: patch.shape[0], : patch.shape[1]]
        r2 = (left + columns + 0.5 - x) ** 2 + (top + rows + 0.5 - y) ** 2
        patch += amount / (2 * np.pi * psf**2) * np.exp(-r2 / (2 * psf**2))
    return np.clip(image.round(), 0, 65535).astype(np.uint16)


def photograph(
    attitude, fov, rng, shape=(600, 800), stars=60, barrel=0.0, axis=(0, 0), false=0, psf=1.0
):
    """The brightest stars, each off by 0.3 magnitudes. `barrel` is at the edge of the width."""
    sky, size = all_stars(DEFAULT_EPOCH), np.array(shape[::-1])
    rays = attitude.inv().apply(sky.directions)
    ahead = rays[:, 2] > np.cos(np.radians(min(1.2 * fov, 60)))
    p = rays[ahead, :2] / rays[ahead, 2:] / np.tan(np.radians(fov / 2))
    r2 = np.sum(p**2, axis=1, keepdims=True)
    xy = size / 2 + axis + size[0] / 2 * p * (1 - barrel * np.minimum(r2, 4))
    seen = np.flatnonzero(np.all((xy > 0) & (xy < size), axis=1))[:stars]
    magnitudes = sky.magnitudes[ahead][seen]
    magnitudes = magnitudes - magnitudes[-1] + rng.normal(0, 0.3, len(seen))
    magnitudes = np.r_[magnitudes, rng.choice(magnitudes, false)]
    xy = np.vstack([xy[seen], rng.uniform(0, size, (false, 2))])
    return paint(shape, xy, 250 * psf * 10 ** (-0.4 * magnitudes), rng, psf)


def random_field(rng, shape=(384, 512)):
    """From 6 to 150 stars that are not the sky's. Every third field has half in a cluster."""
    count = round(np.exp(rng.uniform(np.log(6), np.log(150))))
    xy = rng.uniform(0, shape[::-1], (count, 2))
    if rng.random() < 1 / 3:
        xy[::2] = xy[0] + rng.normal(0, rng.uniform(10, 50), xy[::2].shape)
    return paint(shape, xy, 300 * rng.random(count) ** -0.85, rng)


def random_attitude(rng):
    return Rotation.from_quat(rng.normal(size=4))


def error_of(solution, attitude):
    """In sensor axes, and its NEES."""
    error = (attitude.inv() * Rotation.from_quat(solution.q)).as_rotvec()
    return error, error @ solution.inv_cov.reshape(3, 3) @ error


def outcomes_of_random_fields(count, seed=1):
    """Every tenth is solved without a hint."""
    rng, outcomes = np.random.default_rng(seed), Counter()
    for k in range(count):
        hint = rng.uniform(5, 60) if k % 10 else None
        outcomes[solve_image(random_field(rng), hint).reason or "solved"] += 1
    return outcomes


def references():
    """Each real photograph that has a reference, and that."""
    with outside_data("images", "references.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["ra_deg"]]
    paths = [outside_data("images", row.pop("image")) for row in rows]
    return [(p, {k: float(v) for k, v in row.items()}) for p, row in zip(paths, rows, strict=True)]


def attitude_of(ra_deg, dec_deg, roll_deg, **_):
    """At no roll, north is up, which is -y, and east is to the left."""
    return Rotation.from_euler("ZYZ", [ra_deg, 90 - dec_deg, roll_deg - 90], degrees=True)


def differences(solution, reference):
    """Of the centre, about the boresight, and of the field, in degrees."""
    turn = np.degrees(error_of(solution, attitude_of(**reference))[0])
    return np.abs([np.hypot(*turn[:2]), turn[2], solution.fov_deg - reference["fov_deg"]])
