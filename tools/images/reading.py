"""Image files as grey pixels, with the time at which they were taken."""

import contextlib
import importlib
import math
import re
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial, reduce
from pathlib import Path
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.bus.output import note_input

MOST_PIXELS: Final = 80_000_000
MOST_BYTES: Final = 2**30
SUFFIXES: Final = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".fits", ".fit", ".fts", ".fz")
_STARTS: Final = {
    "PNG": rb"\x89PNG",
    "JPEG": rb"\xff\xd8\xff",
    "TIFF": rb"II[*+]\0|MM\0[*+]",
    "BMP": rb"BM....\0\0\0\0",
    "FITS": rb"SIMPLE  =",
}
_TOO_MANY: Final = f"has more than the limit of {MOST_PIXELS:,} pixels"


@dataclass
class Photo:
    """`pixels` has the top row first, unless the file leaves that open: `either_way_up`."""

    pixels: NDArray[Any]
    taken: datetime | None = None
    """The middle of the exposure, on `time_scale` if the file names one."""
    time_scale: str = ""
    either_way_up: bool = False


def image_files(folder: Path) -> list[Path]:
    """In the order of their names, with 9 before 10."""
    paths = (p for p in folder.iterdir() if p.suffix.lower() in SUFFIXES and p.name[0] != ".")
    return sorted(paths, key=lambda p: re.sub(r"\d+", lambda n: n[0].zfill(20), p.name))


def read_photo(path: Path) -> Photo:
    """The format is told by the content. Whatever is wrong with the file is an InputError."""
    note_input(path)
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is a folder or a device, not an image file")
        with path.open("rb") as file:
            head = file.read(16)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    form = next((name for name, start in _STARTS.items() if re.match(start, head, re.S)), None)
    try:
        if form is None:
            raise InputError("is not a PNG, JPEG, TIFF, BMP or FITS image" if head else "is empty")
        if path.stat().st_size > MOST_BYTES:
            raise InputError("is larger than the limit of 1 GiB")
        with warnings.catch_warnings(action="ignore"):
            return _read_fits(path) if form == "FITS" else _read_picture(path, form)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # the libraries raise anything on bad bytes
        cause = (str(error) or repr(error))[:160]
        raise InputError(f"{path}: is a {form} file, but cut short or damaged: {cause}") from None


def grey(array: NDArray[Any]) -> NDArray[Any]:
    """The mean of the colours, without alpha. A pixel that is not a number gets the median."""
    if array.ndim == 3 and 1 <= array.shape[2] <= 4:
        colours = array.transpose(2, 0, 1)[: 3 if array.shape[2] >= 3 else 1]
        array = reduce(partial(np.add, dtype=np.float32), colours) / np.float32(len(colours))
    if array.ndim != 2 or not array.size or array.dtype.kind not in "buif":
        raise InputError(f"is not one grey or colour image: it is {array.dtype} {array.shape}")
    if array.size > MOST_PIXELS:
        raise InputError(_TOO_MANY)
    is_counts = array.dtype.kind in "bu" and array.itemsize <= 2
    pixels = np.require(array, np.uint16 if is_counts else np.float32, ["C", "W"])
    if array.dtype.kind == "f" and not (known := np.isfinite(pixels)).all():
        pixels = np.where(known, pixels, np.median(pixels[known]) if known.any() else 0)
    return pixels


def library(module: str) -> Any:
    """Pillow's or astropy's, or an error that names the extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        extra = "images" if module.startswith("PIL") else "fits"
        raise InputError(f"this format needs an extra: pip install 'starloop[{extra}]'") from None


def _read_picture(path: Path, form: str) -> Photo:
    pillow = library("PIL.Image")
    try:
        with pillow.open(path, formats=[form]) as image:
            if image.width * image.height > MOST_PIXELS:
                raise InputError(_TOO_MANY)
            image.verify()
    except pillow.DecompressionBombError:
        raise InputError(_TOO_MANY) from None
    except pillow.UnidentifiedImageError:
        raise ValueError("its header is unreadable, or names an unusual kind of pixel") from None
    with pillow.open(path, formats=[form]) as image:
        low_tiles, exif = [*map(_low_bytes, image.tile)], image.getexif()
        if exif.get(0x0112, 1) != 1 and form != "TIFF":
            log.warning(f"{path}: its EXIF orientation is ignored; up is the first row as stored")
        keys = image.info | _exif_keys(exif.get_ifd(0x8769))
        is_plain = re.fullmatch(r"L|LA|RGB|RGBA|F|I.*", image.mode)
        array = np.asarray(image if is_plain else image.convert("RGB"))
    if all(low_tiles):
        with pillow.open(path, formats=[form]) as image:
            image.tile = low_tiles
            array = array.astype(np.uint16) << 8 | np.asarray(image)
    return Photo(grey(array), *_time(keys))


def _low_bytes(tile: Any) -> Any:
    """Of 16-bit colour Pillow keeps the high bytes. Told the other byte order, it keeps the low."""
    raw, *rest = tile.args if isinstance(tile.args, tuple) else (tile.args,)
    if not (match := re.fullmatch(r"(RGB[AX]?;16)([BLN])", str(raw))):
        return None
    order = sys.byteorder[0].upper() if match[2] == "N" else match[2]
    raw = match[1] + ("B" if order == "L" else "L")
    return tile._replace(args=(raw, *rest) if rest else raw)


def _exif_keys(exif: Mapping[int, Any]) -> dict[str, Any]:
    stamp, fraction, zone = (
        str(exif.get(tag, "")).strip("\0 ") for tag in (0x9003, 0x9291, 0x9011)
    )
    start = f"{stamp.replace(':', '-', 2)}.{fraction or 0}{zone}"
    return {"DATE-OBS": start, "EXPTIME": exif.get(0x829A, 0)} if stamp else {}


def _read_fits(path: Path) -> Photo:
    with library("astropy.io.fits").open(path, memmap=False) as hdus:
        hdu = next((hdu for hdu in hdus if hdu.is_image and len(hdu.shape) >= 2), None)
        if hdu is None:
            raise InputError("is a FITS file without an image, or cut short before it")
        planes = math.prod(hdu.shape) // max(math.prod(sorted(hdu.shape)[-2:]), 1)
        if math.prod(hdu.shape) > MOST_PIXELS * min(planes, 3):
            raise InputError(_TOO_MANY)
        if planes not in (1, 3):
            raise InputError(f"holds {planes} images; save each in a file of its own")
        place = hdu.fileinfo()
        if place["datLoc"] + min(place["datSpan"], hdu.size) > path.stat().st_size:
            raise EOFError("it ends inside the image")
        array = hdu.data if len(hdu.shape) == 2 else np.squeeze(hdu.data)
        if planes == 3:
            array = np.moveaxis(array, array.shape.index(3), 2)
        names = "ROWORDER", "DATE-AVG", "DATE-OBS", "TIME-OBS", "EXPTIME", "TIMESYS"
        keys = {k: h[k] for h in (hdus[0].header, hdu.header) for k in names if k in h}
    order = str(keys.get("ROWORDER", "")).upper()
    pixels = grey(array if order == "TOP-DOWN" else array[::-1])
    return Photo(pixels, *_time(keys), either_way_up=order not in ("TOP-DOWN", "BOTTOM-UP"))


def _time(keys: Mapping[str, Any]) -> tuple[datetime | None, str]:
    """From the keys of a FITS header."""
    stamp = str(keys.get("DATE-AVG") or keys.get("DATE-OBS", ""))
    stamp += "" if ":" in stamp else f"T{keys.get('TIME-OBS', '')}"
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        half = 0 if keys.get("DATE-AVG") else float(keys.get("EXPTIME", 0)) / 2
        return datetime.fromisoformat(stamp) + timedelta(seconds=half), str(keys.get("TIMESYS", ""))
    return None, ""
