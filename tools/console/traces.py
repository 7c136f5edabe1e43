"""From batches of messages to the series that the page plots, in the units that it shows."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation, Slerp
from scipy.special import chdtri

from starloop.bus.batch import Batch, Floats
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import ARCSEC, DEG, DEG_PER_H, TIME_TOLERANCE_S

HISTORY_ROWS: Final = 6000
_FALSE_ALARM: Final = 1e-4
# Truth is not interpolated across a longer gap.
_MAX_GAP_S: Final = 1.5
# How many rows of truth, and of estimates that wait for it, are kept from frame to frame.
_KEPT: Final = 5000


class Trace(NamedTuple):
    key: str
    t: Floats
    values: Floats


class Series:
    """A row for each tenth of a second of run time that has samples, as numbers and as JSON.

    A row is its newest sample's time, then the lowest and highest value of each channel. The
    tenths are fixed, so the rows are the same however the samples come: page/store.js has the same.
    """

    def __init__(self) -> None:
        self.texts: list[str] = []
        self._rows: list[Floats] = []
        self._tenths: list[float] = []
        self._unsent = 0

    def add(self, t: Floats, values: Floats) -> None:
        new = np.column_stack([t.round(4), np.repeat(values, 2, axis=1)])
        fits = self._rows and len(self._rows[0]) == new.shape[1]
        kept = bisect_left(self._tenths, _tenths_of(new).min()) if fits else 0
        samples = np.vstack([*self._rows[kept:], new]) if fits else new
        samples = samples[np.argsort(samples[:, 0])]
        tenths, starts = np.unique(_tenths_of(samples), return_index=True)
        rows = np.fmax.reduceat(samples, starts)
        rows[:, 1::2] = np.fmin.reduceat(samples[:, 1::2], starts)
        self._unsent = len(rows) + max(self._unsent - (len(self._rows) - kept), 0)
        self._rows[kept:], self._tenths[kept:] = rows, tenths.tolist()
        self.texts[kept:] = map(_as_json, rows.tolist())
        del self._rows[:-HISTORY_ROWS], self._tenths[:-HISTORY_ROWS], self.texts[:-HISTORY_ROWS]

    def take_unsent(self) -> list[str]:
        """The rows from the first that has changed since the last call."""
        count, self._unsent = self._unsent, 0
        return self.texts[-count:] if count else []


class Tracer:
    """Keeps recent truth, as an estimate and the truth of its time seldom arrive together."""

    def __init__(self) -> None:
        self._truth = np.empty((0, 5))
        self._waiting: dict[str, Floats] = defaultdict(lambda: np.empty((0, 8)))

    def traces(self, batch: Batch, scenario: Scenario | None) -> Iterator[Trace]:
        """The series of one batch. Errors against truth come later, from `errors`."""
        family, _, name = batch.topic.partition("/")
        if family == "truth":
            rows = np.vstack([self._truth[-_KEPT:], _attitudes(batch)])
            self._truth = rows[np.unique(rows[:, 0], return_index=True)[1]]
        elif family in ("attitude", "estimate"):
            yield from self._estimate(batch.take(batch["valid"]), name)
        elif family == "innovation":
            formed = batch.take(batch["dof"] > 0)
            values = np.hstack([formed["residual"], 3 * np.sqrt(formed["variance"])]) / ARCSEC
            yield Trace(batch.topic, formed["t"], values)
            false_alarm = scenario.estimator.gate_false_alarm if scenario else 0.0
            yield _against_limit(f"nis/{name}", formed, "nis", formed["dof"], false_alarm)
        elif {"taste", "n_stars"} <= batch.columns.keys():
            solved = batch.take((batch["n_stars"] >= 2) & np.isfinite(batch["taste"]))
            false_alarm = getattr(scenario and scenario.sensors.get(name), "taste_false_alarm", 0)
            dof = 2 * solved["n_stars"] - 3
            yield _against_limit(f"taste/{name}", solved, "taste", dof, false_alarm)

    def errors(self) -> Iterator[Trace]:
        """Estimate less truth in body axes, and 3σ, for the estimates that truth has reached."""
        if len(self._truth) < 2:
            return
        times = self._truth[:, 0]
        for key, rows in self._waiting.items():
            reached = rows[:, 0] <= times[-1] + TIME_TOLERANCE_S
            self._waiting[key], rows = rows[~reached], rows[reached & (rows[:, 0] >= times[0])]
            after = np.searchsorted(times, rows[:, 0] - TIME_TOLERANCE_S).clip(1, len(times) - 1)
            exact = times[after] - rows[:, 0] <= TIME_TOLERANCE_S
            usable = exact | (times[after] - times[after - 1] <= _MAX_GAP_S)
            if not usable.any():
                continue
            rows, near = rows[usable], self._truth[after.min() - 1 : after.max() + 1]
            between = Slerp(near[:, 0], Rotation.from_quat(near[:, 1:]))
            truth = between(rows[:, 0].clip(near[0, 0], near[-1, 0]))
            error = (truth.inv() * Rotation.from_quat(rows[:, 1:5])).as_rotvec() / ARCSEC
            yield Trace(key, rows[:, 0], np.hstack([error, rows[:, 5:]]))

    def _estimate(self, batch: Batch, name: str) -> Iterator[Trace]:
        cov = batch.columns.get("cov", np.full((len(batch), 9), np.nan))
        bound = 3 * np.sqrt(cov[:, ::4]) / ARCSEC
        key = f"error/{name}" if name else "error"
        rows = np.column_stack([batch["t"], batch["q"], bound])[_has_attitude(batch)]
        self._waiting[key] = np.vstack([self._waiting[key][-_KEPT:], rows])
        if not name:
            yield Trace("bound", batch["t"], bound)
            yield Trace("rate", batch["t"], batch["rate"] / DEG)
            yield Trace("bias", batch["t"], batch["bias"] / DEG_PER_H)
            yield Trace("modes", batch["t"], batch["mode_prob"])


def _tenths_of(rows: Floats) -> Floats:
    tenths: Floats = np.rint(rows[:, 0] * 1e4) // 1000
    return tenths


def _as_json(row: list[float]) -> str:
    values = (f"{value:.5g}" if math.isfinite(value) else "null" for value in row[1:])
    return f"[{row[0]:.4f},{','.join(values)}]"


def _has_attitude(batch: Batch) -> NDArray[np.bool_]:
    unit: NDArray[np.bool_] = np.abs(np.linalg.norm(batch["q"], axis=1) - 1) < 0.1
    return unit


def _attitudes(batch: Batch) -> Floats:
    return np.column_stack([batch["t"], batch["q"]])[_has_attitude(batch)]


def _against_limit(
    key: str, batch: Batch, field: str, dof: Floats, false_alarm: float | None
) -> Trace:
    limit = chdtri(dof, false_alarm or _FALSE_ALARM)
    return Trace(key, batch["t"], np.column_stack([batch[field], limit]))
