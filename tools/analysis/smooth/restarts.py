"""Where the forward pass starts afresh, and from what attitude."""

from collections.abc import Sequence
from typing import Final

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from starloop.fsw.units import DEG
from starloop.tools.analysis.measurements.gyro import accumulated
from starloop.tools.analysis.measurements.samples import Rates, Samples, best_attitudes, matrix
from starloop.tools.analysis.smooth.forward import RESTART
from starloop.tools.analysis.smooth.steps import Timeline

_LEAST_VARIANCE: Final = (1 * DEG) ** 2
_JUMP_VARIANCE: Final = (0.3 * DEG) ** 2
_IN_A_ROW_S: Final = 100.0
_REACHES_S: Final = (0.0, 3.0, 30.0, 300.0, 3000.0)
_MOST_SAMPLES: Final = 100


class Restarts:
    """The first is the start. `records` are what the steps refer to."""

    def __init__(self, line: Timeline, sensors: Sequence[Samples], gyro: Rates) -> None:
        self.records = np.zeros(0, RESTART)
        self.times: list[float] = []
        self.spans: list[tuple[int, int]] = []
        self._line, self._sensors = line, sensors
        self._drift = float(np.max(gyro.bias_sigma))
        steps, to_body = line.steps, matrix(gyro.mount) @ np.linalg.inv(np.eye(3) + gyro.errors)
        self._track = accumulated((steps["rate"] - gyro.bias) @ to_body.T * steps["dt"][:, None])[
            1:
        ]
        self._guessed = np.cumsum(steps["guess"])
        # The first attitude is carried back from the first measurement.
        self._mark(0, 0, int(np.argmax(steps["sensor"] >= 0)))

    def add(self, lost: int, fused: NDArray[np.bool_]) -> int:
        """Restart for the measurement of step `lost`. Returns the step at which that happens.

        It is the end of the gyro's last gap, if there is one since the last good measurement.
        Otherwise the break may be anywhere between the two measurements.
        """
        after_good = lost
        while not fused[after_good - 1]:
            after_good -= 1
        gaps = after_good + np.flatnonzero(self._line.steps["guess"][after_good : lost + 1])
        since, at = gaps[[0, -1]].tolist() if len(gaps) else (after_good, lost)
        self._mark(since, at, lost)
        if len(self.spans) < 3 or self.records["bias_variance"][-3]:
            return int(at)
        if self.times[-1] - self.times[-3] > _IN_A_ROW_S:
            return int(at)
        # Three in a row: the gyro's bias has jumped, and must be found afresh from the first.
        self._line.steps["restart"][[at for _, at in self.spans[-2:]]] = -1
        self.records, self.spans, self.times = self.records[:-2], self.spans[:-2], self.times[:-2]
        self.records["bias_variance"][-1] = _JUMP_VARIANCE
        return self.spans[-1][1]

    def sound(self) -> NDArray[np.bool_]:
        """For each step, whether it is outside the spans in which a break may lie."""
        sound = np.ones(len(self._line.steps), bool)
        for since, at in self.spans:
            sound[since:at] = False
        return sound

    def _mark(self, since: int, at: int, first: int) -> None:
        self._line.steps["restart"][at] = len(self.records)
        record = np.array([(*self._attitude(at, first), 0.0)], RESTART)
        self.records = np.append(self.records, record)
        self.spans.append((since, at))
        self.times.append(float(self._line.steps["t"][at]))

    def _attitude(self, at: int, first: int) -> tuple[NDArray[np.float64], float]:
        """Wahba's problem at step `at`, on as few of the following samples as fix all three axes.

        The variance is far wider than that solution's, since the filter uses those samples again.
        """
        times = self._line.steps["t"]
        for reach_s in _REACHES_S:
            profile = np.zeros((3, 3))
            for samples, places in zip(self._sensors, self._line.places, strict=True):
                begin = np.searchsorted(places, first)
                end = np.searchsorted(samples.t, times[first] + reach_s + 1e-6)
                rows = slice(begin, end, int(end - begin) // _MOST_SAMPLES + 1)
                if end <= begin:
                    continue
                blur = (self._drift * (times[places[rows]] - times[at])) ** 2
                blur += self._guessed[places[rows]] - self._guessed[at]
                profiles = samples.take(rows, blur).profile() @ matrix(samples.mount).T
                profile += np.sum(profiles @ matrix(self._track[places[rows]]).mT, axis=0)
            weakest = np.linalg.svd(profile, compute_uv=False)[1:].sum()
            if weakest * _LEAST_VARIANCE > 100:
                break
        attitude = best_attitudes(profile) @ matrix(self._track[at])
        return Rotation.from_matrix(attitude).as_quat(), _LEAST_VARIANCE + 100 / max(weakest, 100)
