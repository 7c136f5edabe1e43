"""The row of `starloop solve`: from pixels to an attitude, lost in space, beside tetra3rs."""

import importlib
import time
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from starloop.fsw.camera.imager import Imager
from starloop.fsw.devices.tracker import Camera
from starloop.fsw.scenario.model import DEFAULT_EPOCH
from starloop.fsw.units import DEG
from starloop.fsw.world.sky import all_stars
from starloop.tools.images.solve import solve_image
from starloop.tools.validation.bench.result import Result, Timer, interleaved

_FOV_DEG: Final = 15.0
_FRAMES: Final = 20
Image = NDArray[np.uint16]


def rendered() -> Result:
    rng, images = np.random.default_rng(1), []
    imager = Imager(Camera(), _FOV_DEG * DEG, 0.1, all_stars(DEFAULT_EPOCH), rng)
    for q in rng.normal(size=(_FRAMES, 4)):
        imager.expose(q / np.linalg.norm(q), np.zeros(3), rng)
        images.append(imager.image.copy())
    return compare(images, _FOV_DEG)


def compare(images: Sequence[Image], fov_deg: float) -> Result:
    """The peer's figure is with its default extraction. The note also has its single-pass one."""
    solvers: dict[str, Callable[[Image], bool]] = {"ours": lambda i: solve_image(i, fov_deg).solved}
    if find_spec("tetra3rs"):
        solve = tetra3_solver(fov_deg)
        solvers["its default extraction"] = lambda i: bool(solve(i, "extract_centroids"))
        solvers["its fast extraction"] = lambda i: bool(solve(i, "extract_centroids_fast"))
    solved = {}

    def timer(name: str) -> Timer:
        def run() -> float:
            began = time.process_time()
            solved[name] = sum(map(solvers[name], images))
            return (time.process_time() - began) / len(images) * 1e6

        return run

    costs = dict(zip(solvers, interleaved(*map(timer, solvers)), strict=True))
    tally = ", ".join(f"{name} {solved[name]} in {us:.0f} µs each" for name, us in costs.items())
    note = f"CPU time on one thread. Of {len(images)} images, solved by {tally}."
    work = f"From {images[0].shape[1]} × {images[0].shape[0]} pixels to an attitude"
    return Result(
        work, costs["ours"], "tetra3rs", costs.get("its default extraction"), note, speedup=1
    )


def tetra3_solver(fov_deg: float) -> Callable[[Image, str], Any]:
    """tetra3rs with a database for this field. Its result is false if it finds no solution."""
    peer = importlib.import_module("tetra3rs")
    database = peer.SolverDatabase.generate_from_gaia(max_fov_deg=1.1 * fov_deg)

    def solve(image: Image, extraction: str) -> Any:
        found = getattr(peer, extraction)(image, max_centroids=50, threads=1)
        hint = {"fov_estimate_deg": fov_deg, "fov_max_error_deg": fov_deg / 10}
        return database.solve_from_centroids(found.centroids, image_shape=image.shape, **hint)

    return solve
