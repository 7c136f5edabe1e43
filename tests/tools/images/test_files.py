"""Image files: every format, damaged ones, the commands, and a folder as a tracker's data."""

import csv
import json
import struct
import zlib

import numpy as np
import pytest
import skies
from astropy.io import fits
from harness import missing, starloop
from PIL import Image
from scipy.spatial.transform import Rotation

from starloop.tools.api import InputError, read_topic, solve_image
from starloop.tools.files.importing.loading import read_series
from starloop.tools.images.reading import read_photo
from starloop.tools.validation.bench.pixels import tetra3_solver

RNG = np.random.default_rng(1)
ATTITUDE = skies.random_attitude(RNG)
SKY = skies.photograph(ATTITUDE, 20, RNG)
BYTES = np.clip((SKY - 450.0) / 2, 0, 255).astype(np.uint8)
COLOUR = np.dstack([BYTES] * 3)


def png(path, width, height, depth, colour, rows=b""):
    header = struct.pack(">IIBBBBB", width, height, depth, colour, 0, 0, 0)
    chunks = b"IHDR" + header, b"IDAT" + zlib.compress(rows), b"IEND"
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))


def colour_png(path):
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in np.dstack([SKY] * 3))
    png(path, 800, 600, 16, 2, rows)


def colour_tiff(path, packed=False):
    data = np.dstack([SKY] * 3).astype("<u2").tobytes()
    data = zlib.compress(data) if packed else data
    tags = {256: 800, 257: 600, 258: 16, 259: 8 if packed else 1, 262: 2, 273: 110, 277: 3}
    entries = (struct.pack("<HHII", k, 4, 1, v) for k, v in (tags | {279: len(data)}).items())
    path.write_bytes(b"II*\0\x08\0\0\0\x08\0" + b"".join(entries) + bytes(4) + data)


WRITERS = {
    "8.png": Image.fromarray(BYTES).save,
    "16.png": Image.fromarray(SKY).save,
    "16 colour.png": colour_png,
    "palette.png": Image.fromarray(BYTES).convert("P").save,
    "alpha.png": Image.fromarray(COLOUR).convert("RGBA").save,
    "colour.jpg": lambda path: Image.fromarray(COLOUR).save(path, quality=90),
    "colour.bmp": Image.fromarray(COLOUR).save,
    "16 big-endian.tif": Image.fromarray(SKY.astype(">u2")).save,
    "16 lzw.tif": lambda path: Image.fromarray(SKY).save(path, compression="tiff_lzw"),
    "16 colour.tif": colour_tiff,
    "16 colour deflated.tif": lambda path: colour_tiff(path, packed=True),
    "float.tif": Image.fromarray(SKY.astype(np.float32) / 65535).save,
    "16.fits": fits.PrimaryHDU(SKY[::-1]).writeto,
    "16 top-down.fits": fits.PrimaryHDU(SKY, fits.Header({"ROWORDER": "TOP-DOWN"})).writeto,
    "unstated top-down.fits": fits.PrimaryHDU(SKY).writeto,
    "colour.fits": fits.PrimaryHDU(np.stack([BYTES[::-1]] * 3)).writeto,
    "gaps.fits": fits.PrimaryHDU(np.where(SKY == 490, np.nan, SKY * 1e-9)[::-1]).writeto,
    "16.fz": fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(SKY[::-1])]).writeto,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_is_solved_and_is_refused_when_cut(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    assert np.abs(skies.error_of(solve_image(path, 20), ATTITUDE)[0]).max() < 3e-4
    if name.startswith("16"):
        assert np.array_equal(read_photo(path).pixels, SKY)
    whole = path.read_bytes()
    for size in 20, len(whole) // 2, len(whole) * 9 // 10:
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="cut short"):
            read_photo(path)


def test_files_that_are_no_image_or_too_large_get_status_2_and_the_others_a_result(tmp_path):
    (tmp_path / "text.png").write_text("BMW")
    (tmp_path / "empty.jpg").touch()
    png(tmp_path / "large.png", 10_000, 9000, 8, 0)
    png(tmp_path / "vast.png", 10**6, 10**6, 8, 0)
    header = {"SIMPLE": True, "BITPIX": 16, "NAXIS": 2, "NAXIS1": 10**5, "NAXIS2": 10**5}
    fits.Header(header).tofile(tmp_path / "vast.fits")
    fits.PrimaryHDU(np.zeros((5, 40, 40))).writeto(tmp_path / "cube.fits")
    Image.fromarray(SKY).save(tmp_path / "good.png")
    causes = {
        "text.png": "is not a PNG",
        "empty.jpg": "is empty",
        "absent.png": "No such file",
        ".": "is a folder",
        "cube.fits": "holds 5 images",
    } | dict.fromkeys(("large.png", "vast.png", "vast.fits"), "has more than the limit")
    done = starloop("solve", *causes, "good.png", "--json", status=2, cwd=tmp_path)
    assert [name for name, cause in causes.items() if f"{name}: {cause}" not in done.stderr] == []
    assert [image["solved"] for image in json.loads(done.stdout)["images"]] == [False] * 8 + [True]


def test_solve_reports_in_order_and_draws_the_stars(tmp_path):
    Image.fromarray(SKY).save(tmp_path / "b.png")
    Image.fromarray(SKY[:, ::-1]).save(tmp_path / "a.png")
    words = "solve", "b.png", "a.png", "--fov", 21, "--out", "drawn"
    good, bad = json.loads(starloop(*words, "--json", status=1, cwd=tmp_path).stdout)["images"]
    assert (good["file"], len(good["inv_cov"]), bad["reason"]) == ("b.png", 9, "mirrored")
    assert good.keys() == bad.keys() and bad["q"] is None
    (x, y), drawn = good["centroids"][0], np.asarray(Image.open(tmp_path / "drawn/b.png.png"))
    assert (drawn[int(y), int(x) - 7 : int(x) - 3] == (0x40, 0xE0, 0x70)).all(axis=1).any()
    assert "--force" in starloop(*words, status=2, cwd=tmp_path).stderr


@pytest.mark.parametrize("form", ["png", "fits"])
def test_saved_frames_are_solved_by_tetra3rs_and_imported_to_their_truth(form, tmp_path):
    folder, log = tmp_path / "frames", tmp_path / "log.mcap"
    turning = "--set", "world.profile=[{mode='spin', rate_deg_per_s=[0.3, 0.2, 0.1]}]"
    slow = "--set", "sensors.st1.rate_hz=0.01", "--duration", 450, "--seed", len(form)
    starloop("frames", "--out", folder, "--format", form, *turning, *slow)
    rows = list(csv.DictReader((folder / "truth.csv").read_text().splitlines()))
    truth = Rotation.from_quat([[float(row[f"q_{k}"]) for k in "xyzw"] for row in rows])
    starloop("import", "camera", "--data", f"st1={folder}", "--out", log)
    frames = read_topic(log, "tracker/st1")
    assert frames["t"].tolist() == [0, 100, 200, 300, 400] and frames["valid"].all()
    errors = (truth.inv() * Rotation.from_quat(frames["q"])).as_rotvec()
    assert np.einsum("ni,nij,nj->n", errors, frames["inv_cov"].reshape(-1, 3, 3), errors).max() < 20
    try:
        solve = tetra3_solver(15)
    except ImportError:
        missing("the peers are not installed: pip install -e '.[bench]'")
    for row, attitude in zip(rows, truth, strict=True):
        found = solve(read_photo(folder / row["file"]).pixels, "extract_centroids")
        turn = (Rotation.from_matrix(found.rotation_matrix_icrs_to_camera) * attitude).as_rotvec()
        # A fifth of a pixel, at the centre and at the edge.
        assert (np.abs(np.degrees(turn)) * 3600 < [10, 10, 80]).all()


@pytest.mark.parametrize(
    "names",
    [
        ("cam_20240301_101500.25.png", "cam_20240301_101501.75.png"),
        ("2024-03-01T10-15-00_250.png", "2024-03-01T10-15-01_750.png"),
        ("1709288100250000000.png", "1709288101750000000.png"),
        ("exif9.jpg", "exif10.jpg"),
    ],
)
def test_a_folder_takes_times_from_names_or_exif_and_keeps_an_unsolved_image(names, tmp_path):
    for second, (name, pixels) in enumerate(zip(names, (BYTES, 0 * BYTES), strict=True)):
        exif = Image.Exif()
        if name.startswith("exif"):
            start = {0x9003: f"2024:03:01 11:15:0{second}", 0x9291: str(5 * second)}
            exif[0x8769] = start | {0x9011: "+01:00", 0x829A: 0.5}
        Image.fromarray(pixels).save(tmp_path / name, exif=exif, quality=95)
    series = read_series("st1", tmp_path)
    tai_less_utc = 37
    assert (series.ns // 10**6 - 1000 * (1709288100 + tai_less_utc)).tolist() == [250, 1750]
    assert series["valid"].tolist() == [True, False]


def test_a_folder_without_times_needs_a_period(tmp_path):
    (folder := tmp_path / "images").mkdir()
    for name in "9.png", "10.png":
        Image.fromarray(SKY if name == "9.png" else 0 * SKY).save(folder / name)
    words = "import", "camera", "--data", f"st1={folder}", "--out", tmp_path / "log.mcap"
    assert "data.st1.period_s" in starloop(*words, status=2).stderr
    assert "too few stars (1)" in starloop(*words, "--set", "data.st1.period_s=2").stderr
    frames = read_topic(tmp_path / "log.mcap", "tracker/st1")
    assert (frames["t"].tolist(), frames["valid"].tolist()) == ([0, 2], [True, False])
