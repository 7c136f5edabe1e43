"""An estimate's errors against a reference, worked out a stretch of time at once."""

from collections.abc import Iterator
from typing import Final, NamedTuple, Self

import numpy as np
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Batch, Floats
from starloop.fsw.units import ARCSEC
from starloop.fsw.world.truth_track import TruthTrack
from starloop.tools.analysis import thinning

# More rows than an interpolation reads on either side.
_NEIGHBOURS: Final = 8


class Cursor:
    """Goes through a topic's batches, and holds only the rows about the time that it has got to."""

    def __init__(self, batches: Iterator[Batch]) -> None:
        self._batches, self._held, self._given = batches, next(batches), 0

    def horizon(self) -> float | None:
        """The time that a block of new rows takes it to. None if there are no more."""
        while len(self._held) - self._given < thinning.BLOCK_ROWS and self._read():
            pass
        ahead = self._held["t"][self._given :][: thinning.BLOCK_ROWS]
        return float(ahead[-1]) if len(ahead) else None

    def until(self, t: float, beyond: int = 0) -> Batch:
        """The rows up to `t` and so many `beyond` it, but for those that it gave before."""
        end = max(self._reach(t) + beyond, self._given)
        rows, self._given = slice(self._given, end), min(end, len(self._held))
        return self._held.take(rows)

    def around(self, begin: float, end: float) -> Batch:
        """The rows that it takes to interpolate between two times. It forgets the earlier ones."""
        stop = self._reach(end) + _NEIGHBOURS
        start = max(int(self._held["t"].searchsorted(begin)) - _NEIGHBOURS, 0)
        near = self._held.take(slice(start, stop))
        self._held, self._given = self._held.take(slice(start, None)), max(self._given - start, 0)
        return near

    def _reach(self, t: float) -> int:
        """Read well past `t`, and return how many of the rows held are up to it."""
        while not self._held["t"][-_NEIGHBOURS:][0] > t and self._read():
            pass
        return int(self._held["t"].searchsorted(t, "right"))

    def _read(self) -> bool:
        if (batch := next(self._batches, None)) is not None:
            self._held = Batch.join([self._held, batch])
        return batch is not None


class Errors(NamedTuple):
    """An estimate against a reference, in arcseconds and body axes; NaN where it is unknown."""

    t: Floats
    error: Floats
    sigma: Floats

    @classmethod
    def of(cls, estimate: Batch, reference: Batch | None) -> Self:
        t, valid, q = estimate["t"], estimate["valid"], estimate["q"]
        error, sigma = np.full((2, len(t), 3), np.nan)
        if "cov" in estimate.columns:
            sigma[valid] = np.sqrt(np.abs(estimate["cov"][valid, ::4]))
        if reference is not None:
            true = attitude_at(reference, t)
            if (known := valid & np.isfinite(true + q).all(axis=1)).any():
                turn = Rotation.from_quat(true[known]).inv() * Rotation.from_quat(q[known])
                error[known] = turn.as_rotvec()
        return cls(t, error / ARCSEC, sigma / ARCSEC)


class ErrorHistory:
    """All that the report shows of some `Errors`, which are added in order of time."""

    def __init__(self) -> None:
        self.error, self.sigma = thinning.Envelope(4), thinning.Envelope(4)
        """About x, y and z, and their root sum square."""
        self._squares, self._count = 0.0, 0
        self._pooled = [np.zeros(0, np.float32)]

    def add(self, errors: Errors) -> None:
        for envelope, values in (self.error, errors.error), (self.sigma, errors.sigma):
            envelope.add(errors.t, np.column_stack([values, np.linalg.norm(values, axis=1)]))
        known = errors.error[np.isfinite(errors.error)]
        self._squares, self._count = self._squares + float(known @ known), self._count + len(known)
        pooled = np.sqrt(np.mean(errors.sigma**2, axis=1))
        self._pooled.append(pooled[~np.isnan(pooled)].astype(np.float32))

    @property
    def rms(self) -> float | None:
        return float(np.sqrt(self._squares / self._count)) if self._count else None

    @property
    def median_sigma(self) -> float | None:
        """Pooled over the axes, as `rms` is."""
        pooled = np.concatenate(self._pooled)
        return float(np.median(pooled)) if np.isfinite(pooled).any() else None


def attitude_at(reference: Batch, times: Floats) -> Floats:
    """Quaternions between those of a topic. NaN outside it, and where it is not valid."""
    track, valid = TruthTrack(), reference.columns.get("valid", np.ones(len(reference), bool))
    track.push(reference.where(valid))
    q = track.sample(np.array(times))[0]
    q[np.interp(times, reference["t"], valid) < 1 - 1e-6] = np.nan
    return q
