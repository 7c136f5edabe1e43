"""The star-tracker emulators: of full frames, and of quaternions alone."""

import math
from typing import Any, Final

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.fsw.devices.tracker import FRAME_REASONS, Tracker
from starloop.fsw.emulators.general import jitter
from starloop.fsw.emulators.star_field import OK, StarCameraEmulator
from starloop.fsw.jit import kernel, routine
from starloop.fsw.jit.records import Integers
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.quest import quest
from starloop.fsw.maths.statistics import chi2_limits
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import ARCSEC
from starloop.fsw.world.episodes import Effects

_FEW_STARS: Final = FRAME_REASONS.index("few_stars")
_GEOMETRY: Final = FRAME_REASONS.index("geometry")
_TASTE: Final = FRAME_REASONS.index("taste")
_REASON_IF_INVALID: Final = np.array([None if r == "ok" else r for r in FRAME_REASONS], object)
_UNKNOWN: Final = (math.nan,) * 3


class TrackerEmulator(StarCameraEmulator):
    """Solves each frame by QUEST, and tests it by TASTE (Shuster and Freesland 2005)."""

    def __init__(self, scenario: Scenario, name: str, tracker: Tracker, start_s: float) -> None:
        super().__init__(scenario, name, tracker, start_s)
        self._sigma = tracker.noise
        self._weights = np.full(tracker.max_stars, self._sigma**-2)
        self._limits = chi2_limits(tracker.taste_false_alarm, 2 * tracker.max_stars)
        self._min_stars = tracker.min_stars

    def _measure(self, times: Floats, q: Floats, rate: Floats, effects: Effects) -> Batch:
        reasons = self._point(times, q, rate, effects)
        return self._solved(times, q, reasons, *self._expose(q, reasons, effects))

    def _solved(self, times: Floats, q: Floats, reasons: Integers, *stars: Any) -> Batch:
        """The messages of frames whose stars are identified. The solutions are written to `q`."""
        n, (counts, ids, obs, ref) = len(times), stars
        taste, inv_cov = np.empty(n), np.empty((n, 9))
        rules = self._weights, self._limits, self._min_stars
        _solve(*rules, counts, ids, obs, ref, reasons, q, taste, inv_cov)
        columns = {
            "t": times,
            "valid": reasons == OK,
            "q": q,
            "n_stars": counts,
            "taste": taste,
            "sigma": np.full(n, self._sigma),
            "inv_cov": inv_cov,
            "star_ids": ids,
            "star_obs": obs.reshape(n, -1),
            "star_ref": ref.reshape(n, -1),
            "reason": reasons,
        }
        lengths = {"star_ids": counts, "star_obs": 3 * counts, "star_ref": 3 * counts}
        return Batch(self.topic, columns, lengths)


class QuaternionTrackerEmulator(StarCameraEmulator):
    """A tracker that gives `q` alone, with a stated noise about each of its axes."""

    def __init__(self, scenario: Scenario, name: str, tracker: Tracker, start_s: float) -> None:
        super().__init__(scenario, name, tracker, start_s)
        self._sigma = np.array(tracker.attitude_sigma_arcsec) * ARCSEC

    def _measure(self, times: Floats, q: Floats, rate: Floats, effects: Effects) -> Batch:
        reasons = self._point(times, q, rate, effects)
        jitter(q, self._noise.take(len(times)) * self._sigma, reasons == OK, effects)
        columns = {"valid": reasons == OK, "q": q, "reason": _REASON_IF_INVALID[reasons]}
        return Batch(self.topic, {"t": times, **columns})


@kernel
def _solve(
    weights: Floats,
    limits: Floats,
    min_stars: int,
    counts: Integers,
    ids: Integers,
    obs: Floats,
    ref: Floats,
    reasons: Integers,
    out_q: Floats,
    out_taste: Floats,
    out_inv_cov: Floats,
) -> None:
    """A frame whose TASTE is too high for χ²(2N−3) loses its worst star, and gets one more try."""
    for i in range(len(counts)):
        n, reason = counts[i], reasons[i]
        solved, q, taste, inv_cov = quest(obs[i], ref[i], weights, n)
        if solved and n > min_stars and taste > limits[2 * n - 3]:
            _move_worst_last(ids[i], obs[i], ref[i], weights, n)
            n -= 1
            solved, q, taste, inv_cov = quest(obs[i], ref[i], weights, n)
        if reason == OK and n < min_stars:
            reason = _FEW_STARS
        elif reason == OK and not solved:
            reason = _GEOMETRY
        elif reason == OK and taste > limits[2 * n - 3]:
            reason = _TASTE
        if reason != OK:
            n, q, taste, inv_cov = 0, rot.IDENTITY, math.nan, (_UNKNOWN, _UNKNOWN, _UNKNOWN)
        counts[i], reasons[i], out_taste[i] = n, reason, taste
        rot.put_quat(out_q[i], q)
        la.put_mat(out_inv_cov[i], inv_cov)
        for k in range(n, ids.shape[1]):
            ids[i, k] = -1
            la.put(obs[i, k], _UNKNOWN)
            la.put(ref[i, k], _UNKNOWN)


@routine
def _move_worst_last(ids: Integers, obs: Floats, ref: Floats, weights: Floats, n: int) -> None:
    """The worst star is the one without which the rest fit best.

    The largest residual can belong to a good star, when the bad one has the longer lever.
    """
    worst, lowest = n - 1, math.inf
    for k in range(n):
        _swap(ids, obs, ref, weights, k, n - 1)
        solved, _, taste, _ = quest(obs, ref, weights, n - 1)
        _swap(ids, obs, ref, weights, k, n - 1)
        if solved and taste < lowest:
            worst, lowest = k, taste
    for k in range(worst, n - 1):
        _swap(ids, obs, ref, weights, k, k + 1)


@routine
def _swap(ids: Integers, obs: Floats, ref: Floats, weights: Floats, a: int, b: int) -> None:
    ids[a], ids[b] = ids[b], ids[a]
    weights[a], weights[b] = weights[b], weights[a]
    for axis in range(3):
        obs[a, axis], obs[b, axis] = obs[b, axis], obs[a, axis]
        ref[a, axis], ref[b, axis] = ref[b, axis], ref[a, axis]
