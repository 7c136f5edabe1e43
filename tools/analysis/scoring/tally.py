"""The error of one attitude estimate against the truth, summed over windows of time."""

import math
from typing import Any, Final

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.fsw.jit import Records, kernel, record_type
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.units import ARCSEC, TIME_TOLERANCE_S
from starloop.fsw.world.truth_track import TruthTrack

# How far truth and an estimate may be out of step and still be compared.
PATIENCE_S: Final = 30.0

_WINDOW: Final = record_type(
    start_s=float,
    end_s=float,
    every_s=float,
    threshold=float,
    settled_s=float,
    ticks=int,
    valid=int,
    scored=int,
    squares=(float, 3),
    largest=float,
    peaks=(float, 3),
    sigma_peaks=(float, 3),
    with_cov=int,
    nees=float,
    within=int,
)
# The columns of a row of `errors`.
_ERROR: Final = 0
_SIGMA: Final = 3
_NEES: Final = 6
_NO_MATRIX: Final = np.empty((0, 9))


class Tally:
    """Each window is (start_s, end_s, every_s, threshold_arcsec). Its memory does not grow."""

    def __init__(self, windows: list[tuple[float, float, float, float]], marks: Floats) -> None:
        self._windows = np.zeros(len(windows), _WINDOW)
        for window, (start_s, end_s, every_s, threshold) in zip(
            self._windows, windows, strict=True
        ):
            window["start_s"], window["end_s"], window["every_s"] = start_s, end_s, every_s
            window["threshold"], window["settled_s"] = threshold * ARCSEC, math.inf
        self._waiting: list[Batch] = []
        self._marks, self._marked = marks, 0
        self.first_valid_s: float | None = None
        self.latest = np.full(7, math.nan)
        self.at_marks = np.full((len(marks), 7), math.nan)
        """Error (3), sigma (3) and NEES of the first tick at or after each mark."""

    def push(self, batch: Batch, truth: TruthTrack) -> None:
        self._waiting.append(batch)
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

    def finish(self, truth: TruthTrack) -> None:
        """Count what still waits for its truth; it has no error."""
        while self._waiting:
            self._score(self._waiting.pop(0), truth)

    def metrics(self, index: int) -> dict[str, Any]:
        """The figures of one window; None where it had no data."""
        w = dict(zip(_WINDOW.names or (), self._windows[index].item(), strict=True))
        scored, with_cov = w["scored"], w["with_cov"]
        rms = np.sqrt(w["squares"] / max(scored, 1)) / ARCSEC
        return {
            "ticks": w["ticks"],
            "valid_fraction": w["valid"] / w["ticks"] if w["ticks"] else None,
            "attitude_error_rms_arcsec": math.sqrt((rms**2).mean()) if scored else None,
            "attitude_error_rms_by_axis_arcsec": rms.tolist() if scored else None,
            "attitude_error_max_arcsec": w["largest"] / ARCSEC if scored else None,
            "nees_mean": w["nees"] / with_cov if with_cov else None,
            "within_3_sigma": w["within"] / (3 * with_cov) if with_cov else None,
            "convergence_time_s": max(w["settled_s"] - w["start_s"], 0.0) if scored else None,
        }

    def value(self, index: int, metric: str, axis: str | None) -> Any:
        """One metric of a window, about one axis or all."""
        w, figures = self._windows[index], self.metrics(index)
        axes = slice(None) if axis is None else ["xyz".index(axis)]
        if metric == "attitude_3_sigma_max_arcsec":
            return float(3 * w["sigma_peaks"][axes].max() / ARCSEC) or None
        if axis is None or figures[metric] is None:
            return figures[metric]
        is_rms = metric == "attitude_error_rms_arcsec"
        by_axis = np.sqrt(w["squares"] / w["scored"]) if is_rms else w["peaks"]
        return float(by_axis[axes].max() / ARCSEC)

    def _score(self, batch: Batch, truth: TruthTrack) -> None:
        # One array layout, so that one compiled version serves every source of batches.
        t, valid, q, cov, inv_cov = (
            np.require(batch.columns.get(name, _NO_MATRIX), requirements=("C", "W"))
            for name in ("t", "valid", "q", "cov", "inv_cov")
        )
        errors = np.empty((len(t), 7))
        _compare(truth.sample(t)[0], valid, q, cov, inv_cov, errors)
        _accumulate(self._windows, t, valid, errors)
        self.latest = errors[-1].copy()
        if self.first_valid_s is None and valid.any():
            self.first_valid_s = float(t[valid.argmax()])
        if self._marked < len(self._marks):
            rows = t.searchsorted(self._marks[self._marked :] - TIME_TOLERANCE_S)
            rows = rows[rows < len(t)]
            self.at_marks[self._marked : self._marked + len(rows)] = errors[rows]
            self._marked += len(rows)


@kernel
def _compare(
    truth: Floats, valid: Records, q: Floats, cov: Floats, inv_cov: Floats, errors: Floats
) -> None:
    """NaN stands for what is unknown. A covariance that is not positive has infinite NEES."""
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
        la.put(row, (math.sqrt(p[0][0]), math.sqrt(p[1][1]), math.sqrt(p[2][2])), _SIGMA)
        if not math.isnan(error[0]):
            white = la.apply(la.whitener(p), error)
            nees = la.dot(white, white)
            row[_NEES] = math.inf if math.isnan(nees) else nees


@kernel
def _accumulate(windows: Records, t: Floats, valid: Records, errors: Floats) -> None:
    for index in range(len(windows)):
        window = windows[index]
        for i in range(len(t)):
            since = t[i] - window.start_s + TIME_TOLERANCE_S
            if since >= window.every_s:
                since -= window.every_s * math.floor(since / window.every_s)
            if not 0 <= since <= window.end_s - window.start_s + 2 * TIME_TOLERANCE_S:
                continue
            window.ticks += 1
            window.valid += valid[i]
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
                    window.within += abs(error[axis]) <= 3 * errors[i, _SIGMA + axis]
