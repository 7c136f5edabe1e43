"""An emulated camera's frames as files, with their truth."""

import csv
import re
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.bus.log import log
from starloop.bus.output import Drafts, check_output
from starloop.fsw.camera.imager import Imager
from starloop.fsw.camera.lens import pointing
from starloop.fsw.emulators import emulator_of
from starloop.fsw.runtime.inline import run_inline
from starloop.fsw.runtime.parts import parts_of
from starloop.fsw.scenario import Scenario
from starloop.tools.images.reading import image_files, library

_FRAME_NAME: Final = re.compile(r"frame_\d{6,}\.(png|fits)")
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
    """Write an image for each frame of the tracker `name`, and return how many.

    They replace all the frames that the folder held, since `import` takes a folder as one pass.
    """
    others = set(image_files(folder)) if folder.is_dir() else set()
    earlier = {path for path in others if _FRAME_NAME.fullmatch(path.name)}
    for path in (*earlier, *(folder / table for table in _TABLES)):
        check_output(path, force=True, new_folders=True)
    if others := others - earlier:
        log.warning(
            f"{folder}: also holds other images, such as {min(others).name}; "
            "`starloop import` would take them for frames of this run"
        )
    emulator: Any = emulator_of(scenario, name)
    tracker: Any = scenario.sensors[name]
    imager, count, everything = emulator.imager, 0, parts_of(scenario)
    parts = {"world": everything["world"], name: replace(everything[name], make=lambda _: emulator)}
    blocks = run_inline(scenario, parts)

    def save(t: float, q: Floats) -> None:
        nonlocal count
        file, utc, stars = f"frame_{count:06}.{form}", utc_at(t), imager.drawn
        _write(imager, drafts.of(folder / file), form, {"DATE-AVG": utc, "TIMESYS": "UTC"})
        earlier.discard(folder / file)
        truth.writerow([file, f"{utc}Z", *q.tolist(), *pointing(q), tracker.fov_deg])
        inside = np.all((stars[:, 1:3] >= 0) & (stars[:, 1:3] < imager.image.shape[::-1]), axis=1)
        places.writerows([file, int(hip), *rest] for hip, *rest in stars[inside].round(4).tolist())
        count += 1
        done(t / scenario.duration_s)

    with Drafts() as drafts, ExitStack() as stack:
        paths = (drafts.of(folder / table) for table in _TABLES)
        files = (stack.enter_context(path.open("w", newline="")) for path in paths)
        truth, places = map(csv.writer, files)
        for writer, header in zip((truth, places), _TABLES.values(), strict=True):
            writer.writerow(header.split())
        emulator.on_exposure = save
        for _ in blocks:
            pass
        for path in earlier:
            drafts.remove(path)
    return count


def _write(imager: Imager, path: Path, form: str, keys: dict[str, str]) -> None:
    """The counts fill the high bits of 16."""
    counts = imager.image << 16 - imager.top.bit_length()
    if form == "fits":
        fits = library("astropy.io.fits")
        header = fits.Header(keys | {"EXPTIME": imager.exposure_s, "ROWORDER": "BOTTOM-UP"})
        fits.writeto(path, counts[::-1], header, overwrite=True)
    else:
        texts = library("PIL.PngImagePlugin").PngInfo()
        for key, text in keys.items():
            texts.add_text(key, text)
        library("PIL.Image").fromarray(counts).save(path, "PNG", pnginfo=texts, compress_level=1)
