"""The emulator of a tracker with a camera: an image for each frame, and its solution."""

import math
from collections.abc import Callable
from typing import Final

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.bus.messages import Message
from starloop.fsw.camera import lens as optics
from starloop.fsw.camera.identification import FEWEST_SPOTS
from starloop.fsw.camera.imager import Imager
from starloop.fsw.camera.spots import Pixels
from starloop.fsw.camera.tracking import Finder, full_sigmas, isolated
from starloop.fsw.devices.tracker import FRAME_REASONS, Tracker
from starloop.fsw.emulators.delivery import Delivery
from starloop.fsw.emulators.star_field import OK
from starloop.fsw.emulators.tracker import TrackerEmulator
from starloop.fsw.jit.records import Integers
from starloop.fsw.maths import rotations as rot
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import DEG
from starloop.fsw.world.episodes import Effects, for_each
from starloop.fsw.world.sky import all_stars

_RATE, _FEW_STARS, _NO_PATTERN = map(FRAME_REASONS.index, ("rate", "few_stars", "no_pattern"))
_PREVIEW_COLUMNS: Final = 64
_PREVIEW_SPOTS: Final = 40


class PixelEmulator(TrackerEmulator):
    """`on_exposure` is told the time and the true attitude of each image that `imager` holds."""

    def __init__(self, scenario: Scenario, name: str, tracker: Tracker, start_s: float) -> None:
        super().__init__(scenario, name, tracker, start_s)
        assert tracker.camera
        keys, fov, sky = tracker.camera, tracker.fov_deg * DEG, all_stars(scenario.start)
        exposure_s = keys.exposure_at(tracker.rate_hz)
        self.imager = imager = Imager(keys, fov, exposure_s, sky, self._stream("camera"))
        self.on_exposure: Callable[[float, Floats], None] = lambda t, q: None
        self._tracker, self._lens = tracker, optics.make_lens(keys.pixels, fov, keys.distortion)
        self._psf_sigma_px = keys.psf_sigma_px
        self._sky = isolated(self._sky, sky, optics.pixel_size(self._lens), keys.psf_sigma_px)
        calibration = imager.dark_noise, imager.gain
        self._finder = Finder(self._lens, sky, self._sky, tracker.max_stars, *calibration)
        # Of two stars, one could be a wrong spot and still pass TASTE.
        self._min_stars = max(tracker.min_stars, min(3, tracker.max_stars))
        self._spot_ids = np.zeros(0, np.int64)  # of the finder's spots
        self._last: list[Floats] = []  # the attitudes of the last frames, while they are valid
        self._preview_every = keys.preview_hz and math.ceil(tracker.rate_hz / keys.preview_hz)
        self._previews = Delivery(tracker.latency_s, 0.0)
        if self._preview_every:
            self._previews.seq = math.ceil(self._cadence.index / self._preview_every)
        # Loads every kernel now, so that the first frame is not late.
        imager.expose(np.array(rot.IDENTITY), np.zeros(3), self._stream("rehearsal"))
        self._finder.identify(self._finder.detect(imager.image))
        self._frame(0.0, None, _FEW_STARS, False)

    def advance(self, t: float) -> list[Batch]:
        return super().advance(t) + self._previews.deliver(t)

    def _measure(self, times: Floats, q: Floats, rate: Floats, effects: Effects) -> Batch:
        reasons, frames = self._point(times, q, rate, effects), []
        rate = rate @ np.transpose(rot.matrix(self._mount))
        first = self._cadence.index - len(times)
        for i, (t, effect) in enumerate(zip(times, for_each(effects, len(times)), strict=True)):
            if reasons[i] in (OK, _RATE):
                self.imager.expose(q[i], rate[i], self._stream("frame", first + i), effect.noise)
            else:
                self.imager.blind()
            self.on_exposure(t, q[i])
            frame, mode = self._track(t, reasons[i], effect.misidentified)
            self._last = [*self._last[-1:], frame["q"][0].copy()] if frame["valid"][0] else []
            frames.append(frame)
            if self._preview_every and (first + i) % self._preview_every == 0:
                self._preview(t, frame, mode)
        return Batch.join(frames)

    def _track(self, t: float, reason: int, misidentified: bool) -> tuple[Batch, str]:
        if self._last and reason == OK:
            before, last = rot.quat(self._last[0]), rot.quat(self._last[-1])
            expected = np.array(rot.turned(last, rot.difference(last, before)))
            if (frame := self._frame(t, expected, OK, misidentified))["valid"][0]:
                return frame, "tracking"
        spots = self._finder.detect(self.imager.image)
        if reason == OK and len(spots) < FEWEST_SPOTS:
            reason = _FEW_STARS
        found = self._finder.identify(spots) if reason == OK else None
        reason = _NO_PATTERN if found is None and reason == OK else reason
        return self._frame(t, found, reason, misidentified), "lost"

    def _frame(self, t: float, near: Floats | None, reason: int, misidentified: bool) -> Batch:
        """Measure the guide stars about an attitude, and solve as any tracker does."""
        room, rows = self._tracker.max_stars, np.zeros(0, np.int64)
        ids, obs, ref = np.full((1, room), -1), np.zeros((1, room, 3)), np.zeros((1, room, 3))
        if near is not None:
            rows, sought = self._finder.in_windows(self.imager.image, near)
            # A few spots in many windows may be other stars, after a jump.
            reason = reason if 2 * len(rows) > sought else _FEW_STARS
        n, spots = len(rows), self._finder.spots[: len(rows)]
        self._spot_ids = self._sky.ids[rows]
        if misidentified and n:
            rows[0] = np.argsort(self._sky.directions @ self._sky.directions[rows[0]])[-2]
        ids[0, :n], ref[0, :n] = self._sky.ids[rows], self._sky.directions[rows]
        obs[0, :n] = optics.directions(self._lens, spots["x"], spots["y"])
        if not self._tracker.vendor_sigma_arcsec:
            sigmas = full_sigmas(spots, self._psf_sigma_px, self.imager.top)
            self._weights[:n] = optics.weights(self._lens, obs[0, :n], sigmas)
        stars = np.array([n]), ids, obs, ref
        frame = self._solved(np.array([t]), np.empty((1, 4)), np.array([reason]), *stars)
        used = frame["n_stars"][0]
        frame["sigma"][0] = self._weights[:used].mean() ** -0.5 if used else math.nan
        return frame

    def _preview(self, t: float, frame: Batch, mode: str) -> None:
        image, spots = self.imager.image, self._finder.spots[:_PREVIEW_SPOTS]
        preview, ids = _reduced(image, self.imager.top), np.zeros(len(spots), int)
        used = np.isin(self._spot_ids, frame["star_ids"]) * self._spot_ids
        ids[: len(used)] = used[: len(ids)]
        message: Message = {
            "t": t,
            "seq": 0,
            "width": image.shape[1],
            "height": image.shape[0],
            "columns": preview.shape[1],
            "preview": preview.ravel().tolist(),
            "centroids": np.column_stack([spots["x"], spots["y"]]).ravel().tolist(),
            "star_ids": ids.tolist(),
            "mode": mode,
        }
        batch = Batch.from_messages(f"frame/{self.name}", [message])
        for name, width in ("centroids", 2 * _PREVIEW_SPOTS), ("star_ids", _PREVIEW_SPOTS):
            batch.columns[name] = np.pad(batch[name], ((0, 0), (0, width - batch[name].shape[1])))
        self._previews.send(batch, [])


def _reduced(image: Pixels, top: int) -> Integers:
    """The brightest pixel of each block, on a logarithmic scale from the sky to saturation."""
    block = math.ceil(max(image.shape) / _PREVIEW_COLUMNS)
    rows, columns = image.shape[0] // block, image.shape[1] // block
    peaks = image[: rows * block].reshape(rows, block, -1).max(axis=1)
    peaks = peaks[:, : columns * block].reshape(rows, columns, block).max(axis=2) / top
    sky = min(np.quantile(peaks, 0.75), 0.5)
    shown = np.log1p(500 * np.maximum(peaks - sky, 0) / (1 - sky)) / math.log1p(500)
    return np.array(np.rint(127 * shown), np.int64)
