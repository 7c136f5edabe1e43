"""The estimators that follow the attitude with the gyro (Shuster 1990, eqs. 45 to 121).

All run the flight filter. The paper's reference trajectory is the gyro's alone, which holds only
for very good gyros; here it is the filter's own attitude.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.tools.analysis.align.model import STRETCHES, NormalEquations, Parameters
from starloop.tools.ground import calibration
from starloop.tools.ground.calibration import Equations, Free
from starloop.tools.ground.passes.filtering import Filtered, Options
from starloop.tools.ground.robust import FALSE_ALARM
from starloop.tools.ground.samples import OFF_DIAGONAL, Fields, Rates, Samples, quaternion, turn
from starloop.tools.ground.track import GyroTrack

_GYRO: Final = "/gyro"
_GATE_PASSES: Final = 5
_SAME_GATE: Final = 1.25
# Near the solution each parameter's prior is this narrow, as an angle, to keep the filter linear.
_NARROW: Final = 5e-6
_SAMPLES_AT_ONCE: Final = 16


class DynamicEstimator:
    """`misfit` is by what factor the sensors' variances seem to be understated."""

    def __init__(self, model: Parameters, misfit: float) -> None:
        assert model.gyro is not None
        # The parameters are constants.
        self.model, self._gyro = model, replace(model.gyro, errors_walk=np.zeros((3, 3)))
        self.gyro = self._gyro
        """With the bias that the last pass found."""
        track = GyroTrack(self.gyro)
        self._samples = [sensor.take(track.segment(sensor.t) >= 0) for sensor in model.sensors]
        excess = dict.fromkeys(model.names, max(misfit, 1))
        self._options = Options(false_alarm=FALSE_ALARM, excess=excess)

    def approach(self, point: Floats, outliers: Sequence[Floats]) -> NormalEquations:
        """By one pass with wide priors, whose gate allows for what is yet to be found.

        `outliers` are times, by sensor, to leave out, as one could pass for a misalignment.
        """
        sensors = self._calibrated(point)
        for name, times in zip(self.model.names, outliers, strict=True):
            if len(times):
                sensors[name] = sensors[name].take(~np.isin(sensors[name].t, times))
        free = self._free_blocks(point, narrow=False)
        filtered = calibration.filter_with(sensors, free, self._options)
        self._options = self._learnt(filtered)
        return self._normal_equations(filtered, calibration.from_estimates(filtered, free))

    def equations(self, point: Floats, screen: bool) -> NormalEquations:
        """The normal equations about `point` (eq. 100). With `screen`, the gate is set anew."""
        self._sensors, self._free = self._calibrated(point), self._free_blocks(point, narrow=True)
        for _ in range(_GATE_PASSES):
            self._last_options = options = self._options
            filtered, found = calibration.from_innovations(self._sensors, self._free, options)
            self._options = self._learnt(filtered)
            if not screen:
                self._options = replace(self._options, excess=options.excess)
            changes = (self._options.excess[name] / own for name, own in options.excess.items())
            if all(1 / _SAME_GATE < change < _SAME_GATE for change in changes):
                break
        self.gyro = replace(self.gyro, bias=filtered.errors[_GYRO]["bias"].mean)
        order = np.argsort(np.concatenate([self._sensors[name].t for name in found]), kind="stable")
        rows, values = (np.concatenate(own)[order] for own in zip(*found.values(), strict=True))
        self.innovations = Equations(rows, values)
        return self._normal_equations(filtered, self.innovations)

    def stretches(self) -> Floats:
        """The last normal equations, by stretch of time."""
        rows, values = self.innovations
        parts = np.array_split(np.concatenate([rows, values[:, :, None]], axis=2), STRETCHES)
        flat = (part.reshape(-1, self.model.size + 1) for part in parts)
        return np.array([part.T @ part for part in flat])

    def augmented_filter(self) -> tuple[Floats, Floats]:
        """The parameters as states of the filter (eqs. 54 to 76)."""
        filtered = calibration.filter_with(self._sensors, self._free, self._last_options)
        return calibration.from_estimates(filtered, self._free).normal()

    def gupta_mehra(self) -> tuple[Floats, Floats]:
        """Least squares on the innovations of a filter without them (eq. 100)."""
        return self.innovations.normal()

    def friedland(self) -> tuple[Floats, Floats]:
        """A second filter, of the parameters alone, on those innovations (eqs. 101 to 109)."""
        prior, (rows, values) = self.model.wide_variances, self.innovations
        x, p = np.zeros(len(prior)), np.diag(prior)
        for at in range(0, len(rows), _SAMPLES_AT_ONCE):
            h = rows[at : at + _SAMPLES_AT_ONCE].reshape(-1, len(x))
            gain = np.linalg.solve(h @ p @ h.T + np.eye(len(h)), h @ p).T
            x += gain @ (values[at : at + _SAMPLES_AT_ONCE].ravel() - h @ x)
            keep = np.eye(len(x)) - gain @ h
            p = keep @ p @ keep.T + gain @ gain.T
        information = np.linalg.inv(p)
        gradient = np.asarray(np.linalg.solve(p, x))
        return (information + information.T) / 2 - np.diag(1 / prior), gradient

    def _learnt(self, filtered: Filtered) -> Options:
        """With the clock offsets that a pass found, and a gate for the noise that it showed."""
        sensors = zip(self.model.names, self._samples, strict=True)
        excess = {name: max(filtered.excess(name, one.dof), 1) for name, one in sensors}
        guesses = {name: offset for name, (offset, _) in filtered.clock_offsets.items()}
        return replace(self._options, clock_guesses=guesses, excess=excess)

    def _normal_equations(self, filtered: Filtered, equations: Equations) -> NormalEquations:
        used = [int(own.sum()) for own in filtered.fused.values()]
        rejected = [len(one.t) - count for one, count in zip(self._samples, used, strict=True)]
        dof = sum(one.dof * count for one, count in zip(self._samples, used, strict=True))
        squares = sum(
            np.sum(filtered.innovations[n][own] ** 2) for n, own in filtered.fused.items()
        )
        return NormalEquations(*equations.normal(), used, rejected, float(squares), dof)

    def _calibrated(self, point: Floats) -> dict[str, Samples | Rates]:
        model, sensors = self.model, dict[str, Samples | Rates]()
        for index, (name, one) in enumerate(zip(model.names, self._samples, strict=True)):
            mount = quaternion(model.mount(index, point))
            sensors[name] = replace(model.calibrated(index, one, point), mount=mount)
        return sensors | {_GYRO: model.calibrated_gyro(self._gyro, point)}

    def _free_blocks(self, point: Floats, narrow: bool) -> list[Free]:
        model, free, pick = self.model, [], np.eye(self.model.size)

        def add(name: str, block: str, rows: Floats, length: float = 1.0) -> None:
            if rows.any():
                wide = float(np.max(np.abs(rows) * model.wide_variances**0.5))
                free.append(Free(name, block, rows, _NARROW * length if narrow else wide))

        for index, (name, one) in enumerate(zip(model.names, model.sensors, strict=True)):
            own = turn(-point[:3]) @ pick[3 * index : 3 * index + 3] if index else 0.0
            add(name, "theta", pick[:3] + own)
            if index in model.field_errors and isinstance(one, Fields):
                bias, scale = np.split(pick[model.field_errors[index]], 2)
                add(name, "bias", (bias.T * one.bias_sigma).T, one.length())
                add(name, "scale", (scale.T * one.scale_sigma).T)
        if model.gyro_errors is not None:
            rows = pick[model.gyro_errors].reshape(3, 3, -1) * self.gyro.errors_sigma[:, :, None]
            add(_GYRO, "scale", np.diagonal(rows).T)
            add(_GYRO, "misalignment", rows[OFF_DIAGONAL])
        return free


# Each gives the information and the gradient of the parameters, about the last point.
FORMS: Final[dict[str, Callable[[DynamicEstimator], tuple[Floats, Floats]]]] = {
    "filter": DynamicEstimator.augmented_filter,
    "two-stage": DynamicEstimator.gupta_mehra,
    "friedland": DynamicEstimator.friedland,
}
