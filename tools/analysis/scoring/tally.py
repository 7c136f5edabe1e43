"""The error of one attitude estimate against the truth, summed over windows of time."""

import math
from typing import Final, Literal

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.fsw.jit import kernel
from starloop.fsw.jit.records import Array, Bools, Floats3, Record, joined
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.units import ARCSEC, TIME_TOLERANCE_S
from starloop.fsw.world.truth_track import TruthTrack
from starloop.tools.analysis.scoring.availability import Availability, Schedule, Window

# How far truth and an estimate may be out of step and still be compared.
PATIENCE_S: Final = 30.0


class _Sums(Record):
    """Of one window."""

    start_s: float
    end_s: float
    every_s: float
    threshold: float
    settled_s: float
    ticks: int
    scored: int
    squares: Floats3
    largest: float
    peaks: Floats3
    sigma_peaks: Floats3
    with_cov: int
    nees: float
    within: int


# The columns of a row of `errors`.
_ERROR: Final = 0
_SIGMA: Final = 3
_NEES: Final = 6
Needs = Literal["valid", "error", "sigma", "nees"]
_COLUMNS: Final[dict[Needs, slice]] = {
    "valid": slice(0),
    "error": slice(_ERROR, _ERROR + 1),
    "sigma": slice(_SIGMA, _NEES),
    "nees": slice(_NEES, None),
}
_NO_MATRIX: Final = np.empty((0, 9))


class Tally:
    """Its memory does not grow. Windows must be watched before the first message."""

    def __init__(self, schedule: Schedule, marks: Floats) -> None:
        self._schedule, self._places = schedule, dict[tuple[Window, float], int]()
        self._windows = _Sums.zeros(0)
        self._availabilities: dict[Needs, Availability] = {}
        self._waiting: list[Batch] = []
        self._marks, self._now_s = marks, 0.0
        self.first_valid_s: float | None = None
        self.late = 0
        """How many valid estimates came too late to count as such."""
        self.latest = np.full(7, math.nan)
        self.at_marks = np.full((len(marks), 7), math.nan)
        """Error (3), sigma (3) and NEES of the last tick in the stretch that ends at each mark."""
        self.peaks_to_marks = np.full(len(marks), math.nan)
        """The largest error angle in each of those stretches."""

    @property
    def has_messages(self) -> bool:
        return math.isfinite(self.availability("valid").last_s)

    def watch(self, window: Window, threshold_arcsec: float) -> None:
        if (window, threshold_arcsec) not in self._places:
            self._places[window, threshold_arcsec] = len(self._windows)
            row = _Sums.zeros(1)
            row["start_s"], row["end_s"], row["every_s"] = window
            row["threshold"], row["settled_s"] = threshold_arcsec * ARCSEC, math.inf
            self._windows = joined(self._windows, row)
            self.availability("valid").watch(window)

    def availability(self, needs: Needs) -> Availability:
        """The ticks that were valid, and had what a metric needs."""
        if needs not in self._availabilities:
            self._availabilities[needs] = Availability(self._schedule)
        return self._availabilities[needs]

    def push(self, batch: Batch, truth: TruthTrack, now_s: float) -> None:
        self._waiting.append(batch)
        self._now_s = now_s
        self.catch_up(truth)
        # A run with no truth must not hoard its estimates.
        while self._waiting and self._waiting[0]["t"][-1] < batch["t"][0] - PATIENCE_S:
            self._score(self._waiting.pop(0), truth)

    def catch_up(self, truth: TruthTrack) -> None:
        """Score what the truth now covers."""
        while self._waiting:
            batch = self._waiting[0]
            early = batch["t"] > truth.last_t + TIME_TOLERANCE_S
            if early.any():
                if not early.all():
                    self._score(batch.take(~early), truth)
                    self._waiting[0] = batch.take(early)
                return
            self._score(self._waiting.pop(0), truth)

    def finish(self, truth: TruthTrack, end_s: float) -> None:
        """Count what still waits for its truth, which has no error, and the silence at the end."""
        while self._waiting:
            self._score(self._waiting.pop(0), truth)
        for availability in self._availabilities.values():
            availability.finish(end_s)

    def figures(
        self, window: Window, threshold_arcsec: float, axis: str | None = None
    ) -> dict[str, float | None]:
        """The metrics of a window, about one axis or all; None where it had no data."""
        w = self._windows[self._places[window, threshold_arcsec]]
        scored, with_cov = w.scored, w.with_cov
        axes = slice(None) if axis is None else ["xyz".index(axis)]
        rms = np.sqrt(w.squares[axes] / max(scored, 1)) / ARCSEC
        largest = float(w.peaks[axes].max() if axis else w.largest) / ARCSEC
        valid = self.availability("valid")
        count = valid.watch(window)
        settled_s = w.settled_s
        if count.last_lacking_s >= settled_s:  # a tick that was due did not come
            is_last = count.last_lacking_s == count.last_due_s
            settled_s = math.inf if is_last else count.last_lacking_s + valid.period_s
        return {
            "ticks": w.ticks,
            "attitude_error_rms_arcsec": math.sqrt((rms**2).mean()) if scored else None,
            "attitude_error_max_arcsec": largest if scored else None,
            "attitude_3_sigma_max_arcsec": 3 * float(w.sigma_peaks[axes].max()) / ARCSEC or None,
            "nees_mean": w.nees / with_cov if with_cov else None,
            "within_3_sigma": w.within / (3 * with_cov) if with_cov else None,
            "convergence_time_s": max(settled_s - window.start_s, 0.0) if scored else None,
        }

    def _score(self, batch: Batch, truth: TruthTrack) -> None:
        # One array layout, so that one compiled version serves every source of batches.
        t, valid, q, cov, inv_cov = (
            np.require(batch.columns.get(name, _NO_MATRIX), requirements=("C", "W"))
            for name in ("t", "valid", "q", "cov", "inv_cov")
        )
        errors = np.empty((len(t), 7))
        _compare(truth.sample(t)[0], valid, q, cov, inv_cov, errors)
        _accumulate(self._windows, t, valid, errors)
        on_time = valid
        if "arrival_t" in batch.columns:
            allowed_s = self._schedule.latency_s + self._schedule.lag_s
            on_time = valid & ~(batch["arrival_t"] - t > allowed_s)
            self.late += int(np.count_nonzero(valid & ~on_time))
        for needs, availability in self._availabilities.items():
            known = np.asarray(~np.isnan(errors[:, _COLUMNS[needs]]).any(axis=1))
            availability.push(t, on_time & known, self._now_s)
        self.latest = errors[-1].copy()
        if self.first_valid_s is None and valid.any():
            self.first_valid_s = float(t[valid.argmax()])
        if len(self._marks):
            self._mark(t, errors)

    def _mark(self, t: Floats, errors: Floats) -> None:
        stretches = np.minimum(self._marks.searchsorted(t - TIME_TOLERANCE_S), len(self._marks) - 1)
        firsts = np.flatnonzero(np.diff(stretches, prepend=-1))
        angles = np.sqrt(np.einsum("ij,ij->i", errors[:, :3], errors[:, :3]))
        np.fmax.at(self.peaks_to_marks, stretches[firsts], np.fmax.reduceat(angles, firsts))
        self.at_marks[stretches[firsts]] = errors[np.append(firsts[1:], len(t)) - 1]


@kernel
def _compare(
    truth: Floats, valid: Bools, q: Floats, cov: Floats, inv_cov: Floats, errors: Floats
) -> None:
    """NaN stands for what is unknown. A covariance that is not positive has infinite σ and NEES."""
    for i in range(len(q)):
        row = errors[i]
        for k in range(7):
            row[k] = math.nan
        if not valid[i]:
            continue
        error = rot.difference(rot.quat(truth[i]), rot.normalise(rot.quat(q[i])))
        la.put(row, error, _ERROR)
        if len(cov) and not math.isnan(cov[i, 0]):
            p = la.mat(cov[i])
        elif len(inv_cov) and not math.isnan(inv_cov[i, 0]):
            p = la.inverse(la.mat(inv_cov[i]))
        else:
            continue
        la.put(row, (math.inf, math.inf, math.inf), _SIGMA)
        if p[0][0] > 0 and p[1][1] > 0 and p[2][2] > 0:
            la.put(row, (math.sqrt(p[0][0]), math.sqrt(p[1][1]), math.sqrt(p[2][2])), _SIGMA)
        if not math.isnan(error[0]):
            white = la.apply(la.whitener(p), error)
            nees = la.dot(white, white)
            row[_NEES] = math.inf if math.isnan(nees) else nees


@kernel
def _accumulate(windows: Array[_Sums], t: Floats, valid: Bools, errors: Floats) -> None:
    for index in range(len(windows)):
        window = windows[index]
        for i in range(len(t)):
            since = t[i] - window.start_s + TIME_TOLERANCE_S
            if since >= window.every_s:
                since -= window.every_s * math.floor(since / window.every_s)
            if not 0 <= since <= window.end_s - window.start_s + 2 * TIME_TOLERANCE_S:
                continue
            window.ticks += 1
            error = la.vec(errors[i], _ERROR)
            angle = la.norm(error)
            if not valid[i] or angle >= window.threshold:
                window.settled_s = math.inf
            for axis in range(3):  # a NaN compares as false
                if errors[i, _SIGMA + axis] > window.sigma_peaks[axis]:
                    window.sigma_peaks[axis] = errors[i, _SIGMA + axis]
                if abs(error[axis]) > window.peaks[axis]:
                    window.peaks[axis] = abs(error[axis])
            if math.isnan(angle):
                continue
            if angle < window.threshold:
                window.settled_s = min(window.settled_s, t[i])
            window.scored += 1
            window.largest = max(window.largest, angle)
            la.put(window.squares, la.add(la.vec(window.squares), la.times(error, error)))
            if not math.isnan(errors[i, _NEES]):
                window.with_cov += 1
                window.nees += errors[i, _NEES]
                for axis in range(3):
                    limit = 3 * errors[i, _SIGMA + axis]
                    window.within += abs(error[axis]) <= limit and limit < math.inf
