"""Where the forward pass starts afresh, and from what attitude."""

from collections.abc import Sequence
from functools import cached_property
from typing import Final

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Floats
from starloop.bus.spans import Ints
from starloop.fsw.jit.records import Array, joined
from starloop.fsw.units import DEG
from starloop.tools.ground.passes.cosines import attitude_with_cosines
from starloop.tools.ground.passes.coverage import fix_period
from starloop.tools.ground.passes.forward import Restart
from starloop.tools.ground.passes.steps import StepRange, Steps
from starloop.tools.ground.samples import (
    Aiding,
    Attitudes,
    Cosines,
    best_attitudes,
    matrix,
)
from starloop.tools.ground.track import accumulated, rates_from_tracker, without_spikes

_LEAST_VARIANCE: Final = (1 * DEG) ** 2
_JUMP_VARIANCE: Final = (0.3 * DEG) ** 2
_IN_A_ROW_S: Final = 100.0
_REACHES_S: Final = (0.0, 3.0, 30.0, 300.0, 3000.0)
_MOST_SAMPLES: Final = 100
_TRACKS_HELD: Final = 8
# So many frames around a time show which of their rates are spikes.
_NEIGHBOURS: Final = 21
# While the gyros are out: the σ of the first rate, unless it would turn further (rad) in a sample.
_RATE_SIGMA: Final = 3 * DEG
_LINEAR_TURN: Final = 0.05


class Restarts:
    """The first is the start. `records` are what the steps refer to."""

    def __init__(self, line: Steps, sensors: Sequence[Aiding]) -> None:
        self.records = Restart.zeros(0)
        self.times: list[float] = []
        self.spans: list[tuple[int, int]] = []
        self._ambiguous: set[int] = set()
        self._line, self._sensors = line, sensors
        self._tracks: dict[int, tuple[Floats, Floats]] = {}
        if sensors:
            # The first attitude is carried back from the first measurement.
            self._mark(0, 0, int(line.sensed[0]))

    def at(self, step: int) -> Array[Restart]:
        """The restart for the measurement of a step."""
        return self._record(step, step)[0]

    def add(self, lost: int, fused: NDArray[np.bool_]) -> int:
        """Restart for the measurement of step `lost`. Returns the step at which that happens.

        It is the end of the gyro's last gap, if there is one since the last good measurement.
        Otherwise the break may be anywhere between the two measurements.
        """
        line = self._line
        before = int(line.sensed.searchsorted(lost)) - 1
        while not fused[line.sensed[before]]:
            before -= 1
        after_good, gaps = int(line.sensed[before]) + 1, list[int]()
        for number in range(after_good // line.part_size, lost // line.part_size + 1):
            part = line.part(number)
            guessed = part.first + np.flatnonzero(
                (part.steps["guess"] > 0) | (part.steps["outage"] >= 0)
            )
            guessed = guessed[(guessed >= after_good) & (guessed <= lost)]
            gaps += [*guessed[:1].tolist(), *guessed[-1:].tolist()]
        since, at = (gaps[0], gaps[-1]) if gaps else (after_good, lost)
        self._mark(since, at, lost)
        if self._coasts(at) or len(self.spans) < 3 or self.records["bias_variance"][-3]:
            return int(at)
        if self.times[-1] - self.times[-3] > _IN_A_ROW_S:
            return int(at)
        # Three in a row: the gyro's bias has jumped, and must be found afresh from the first.
        for _, at in self.spans[-2:]:
            line.mark(at, -1)
        self.records, self.spans, self.times = self.records[:-2], self.spans[:-2], self.times[:-2]
        self.records["bias_variance"][-1] = _JUMP_VARIANCE
        return self.spans[-1][1]

    def sound(self) -> NDArray[np.bool_]:
        """For each step, whether no break may lie there and it follows from a unique attitude."""
        sound = np.ones(len(self._line.t), bool)
        ends = [*(at for _, at in self.spans[1:]), len(sound)]
        for (since, at), end in zip(self.spans, ends, strict=True):
            sound[since : end if at in self._ambiguous else at] = False
        return sound

    def _mark(self, since: int, at: int, first: int) -> None:
        self._line.mark(at, len(self.records))
        record, is_unique = self._record(at, first)
        if not is_unique:
            self._ambiguous.add(at)
        self.records = joined(self.records, record)
        self.spans.append((since, at))
        self.times.append(float(self._line.t[at]))

    def _coasts(self, step: int) -> bool:
        part = self._line.part(step // self._line.part_size)
        return bool(part.steps["outage"][step - part.first] >= 0)

    @cached_property
    def _fix_period(self) -> float:
        return fix_period(self._sensors)

    def _record(self, at: int, first: int) -> tuple[Array[Restart], bool]:
        record, tracks = Restart.zeros(1), self._line.gyros.tracks
        drift = max((float(one.gyro.prior_sigma("bias").max()) for one in tracks), default=0.0)
        if self._coasts(at):
            unknown = min(_RATE_SIGMA, _LINEAR_TURN / self._fix_period)
            part = self._line.part(first // self._line.part_size)
            record["rate"] = self._body_rates(
                part, slice(first - part.first, first - part.first + 1)
            )
            record["rate_variance"] = unknown**2
            record["acceleration_variance"] = (unknown / max(self._fix_period, 1.0)) ** 2
            drift = unknown if self._coasts(first) else drift
        record["q"], record["variance"], is_unique = self._attitude(at, first, drift)
        return record, is_unique

    def _body_rates(self, part: StepRange, rows: slice) -> Floats:
        """By the gyros, and where they are out by the trackers, if there are any."""
        steps = part.steps[rows]
        rates = np.zeros((len(steps), 3))
        for track, own in zip(self._line.gyros.tracks, part.readings[rows].T, strict=True):
            rates += own["share"][:, None] * ((own["rate"] - track.gyro.bias) @ track.to_body.T)
        out = steps["outage"] >= 0
        if out.any() and (seen := _tracker_rates(self._sensors, steps["t"][out])) is not None:
            rates[out] = seen
        return rates

    def _attitude(self, at: int, first: int, drift: float) -> tuple[Floats, float, bool]:
        """Wahba's problem at step `at`, on as few of the following samples as fix all three axes.

        The variance is far wider than that solution's, since the filter uses those samples again.
        """
        times = self._line.t
        for reach_s in _REACHES_S:
            profile, cosines = np.zeros((3, 3)), []
            for samples, places in zip(self._sensors, self._line.places, strict=True):
                begin = np.searchsorted(places, first)
                end = np.searchsorted(samples.t, times[first] + reach_s + 1e-6)
                rows = slice(begin, end, int(end - begin) // _MOST_SAMPLES + 1)
                if end <= begin:
                    continue
                blur = (drift * (times[places[rows]] - times[at])) ** 2
                turns, guessed = self._motion(at, places[rows])
                near = samples.take(rows, blur + guessed)
                if isinstance(near, Cosines):
                    cosines.append((near, turns @ matrix(near.mount)[:, 2]))
                else:
                    profile += np.sum(near.profile() @ matrix(near.mount).T @ turns.mT, axis=0)
            attitude, is_unique = best_attitudes(profile), True
            weakest = np.linalg.svd(profile, compute_uv=False)[1:].sum()
            if cosines and weakest * _LEAST_VARIANCE <= 100:
                attitude, weakest, is_unique = attitude_with_cosines(profile, cosines)
            if weakest * _LEAST_VARIANCE > 100 and is_unique:
                break
        q = Rotation.from_matrix(attitude).as_quat()
        return q, _LEAST_VARIANCE + 100 / max(weakest, 100), is_unique

    def _motion(self, at: int, steps: Ints) -> tuple[Floats, Floats]:
        """The turns from step `at` to later ones, and the variance that guessed rates add."""
        size = self._line.part_size
        turns, guessed = np.empty((len(steps), 3, 3)), np.empty(len(steps))
        track, sums = self._track(at // size)
        turn, guess = matrix(track[at % size]).T, -sums[at % size]
        for number in range(at // size, steps[-1] // size + 1):
            track, sums = self._track(number)
            if (own := steps // size == number).any():
                turns[own] = turn @ matrix(track[steps[own] % size])
                guessed[own] = guess + sums[steps[own] % size]
            turn, guess = turn @ matrix(track[-1]), guess + sums[-1]
        return turns, guessed

    def _track(self, number: int) -> tuple[Floats, Floats]:
        """The same at each step of a part, from its start."""
        if number not in self._tracks:
            part = self._line.part(number)
            angles = self._body_rates(part, slice(None)) * part.steps["dt"][:, None]
            self._tracks = dict([*self._tracks.items()][-_TRACKS_HELD:])
            self._tracks[number] = accumulated(angles)[1:], np.cumsum(part.steps["guess"])
        return self._tracks[number]


def _tracker_rates(sensors: Sequence[Aiding], t: Floats) -> Floats | None:
    """A rough body rate at some times, from all the trackers' frames around them."""
    times, rates = [], []
    for one in (one for one in sensors if isinstance(one, Attitudes) and len(one.t) > 1):
        near = np.zeros(len(one.t), bool)
        near[one.t[:-1].searchsorted(t)] = True
        own, _ = without_spikes(rates_from_tracker(one.take(maximum_filter1d(near, _NEIGHBOURS))))
        times.append(own.t - own.dt / 2)
        rates.append(own.rate @ matrix(own.mount).T)
    if not times:
        return None
    order = np.argsort(middles := np.concatenate(times))
    return np.column_stack(
        [np.interp(t, middles[order], axis) for axis in np.vstack(rates)[order].T]
    )
