"""An emulated camera's frames as files, with their truth."""

import csv
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.devices.camera.imager import Imager
from starloop.fsw.devices.camera.lens import pointing
from starloop.fsw.runtime.inline import run_inline
from starloop.fsw.runtime.parts import parts_of
from starloop.fsw.scenario import Scenario
from starloop.tools.images.reading import library

_TABLES: Final = {
    "truth.csv": "file utc q_x q_y q_z q_w ra_deg dec_deg roll_deg fov_deg",
    "stars.csv": "file hip x y magnitude",
}


def save_frames(
    scenario: Scenario,
    name: str,
    folder: Path,
    form: str,
    utc_at: Callable[[float], str],
    done: Callable[[float], None],
) -> int:
    """Write an image for each frame of the tracker `name`, and return how many."""
    emulator: Any = scenario.emulator(name)
    tracker: Any = scenario.sensors[name]
    imager, count, everything = emulator.imager, 0, parts_of(scenario)
    parts = {"world": everything["world"], name: replace(everything[name], make=lambda _: emulator)}
    blocks = run_inline(scenario, parts)

    def save(t: float, q: Floats) -> None:
        nonlocal count
        file, utc, stars = f"frame_{count:06}.{form}", utc_at(t), imager.drawn
        _write(imager, folder / file, {"DATE-AVG": utc, "TIMESYS": "UTC"})
        truth.writerow([file, f"{utc}Z", *q.tolist(), *pointing(q), tracker.fov_deg])
        inside = np.all((stars[:, 1:3] >= 0) & (stars[:, 1:3] < imager.image.shape[::-1]), axis=1)
        places.writerows([file, int(hip), *rest] for hip, *rest in stars[inside].round(4).tolist())
        count += 1
        done(t / scenario.duration_s)

    with ExitStack() as stack:
        files = (stack.enter_context((folder / table).open("w", newline="")) for table in _TABLES)
        truth, places = map(csv.writer, files)
        for writer, header in zip((truth, places), _TABLES.values(), strict=True):
            writer.writerow(header.split())
        emulator.on_exposure = save
        for _ in blocks:
            pass
    return count


def _write(imager: Imager, path: Path, keys: dict[str, str]) -> None:
    """The counts fill the high bits of 16."""
    counts = imager.image << 16 - imager.top.bit_length()
    if path.suffix == ".fits":
        fits = library("astropy.io.fits")
        header = fits.Header(keys | {"EXPTIME": imager.exposure_s, "ROWORDER": "BOTTOM-UP"})
        fits.writeto(path, counts[::-1], header, overwrite=True)
    else:
        texts = library("PIL.PngImagePlugin").PngInfo()
        for key, text in keys.items():
            texts.add_text(key, text)
        library("PIL.Image").fromarray(counts).save(path, pnginfo=texts, compress_level=1)
