"""Gauss-Newton iteration of an estimator, and the order in which the estimators run."""

from dataclasses import replace
from typing import Final, Literal, NamedTuple

import numpy as np

from starloop.bus.batch import Floats
from starloop.tools.analysis.align import dynamic
from starloop.tools.analysis.align.batch import BatchEstimator
from starloop.tools.analysis.align.frames import SIMULTANEOUS_S, gather
from starloop.tools.analysis.align.model import NormalEquations, Parameters
from starloop.tools.ground.samples import Attitudes, Rates, matrix, quaternion
from starloop.tools.ground.track import GyroTrack, rates_from_tracker

Method = Literal["batch", "filter", "two-stage", "friedland"]

# Noise alone makes a fixed direction seem to move, which gives a spurious information of about 1
# per sample and rad² on the turn about it. Only this much or more counts.
SPURIOUS_INFORMATION: Final = 10.0

_LONGEST_INTERPOLATION_S: Final = 2.1
_MOST_ITERATIONS: Final = 30
# Outliers are then left as they are, so that one at the limit cannot keep the iteration going.
_SCREENED_ITERATIONS: Final = 12


class AlignmentFit(NamedTuple):
    """The last point of linearisation, what the data says there, and the frames of the data."""

    point: Floats
    equations: NormalEquations
    converged: bool
    stretches: Floats
    batch: BatchEstimator

    @property
    def solution(self) -> Floats:
        """The point after the last step, with no prior that matters."""
        model = self.batch.model
        return model.moved(self.point, _step(model, self.point, self.equations))


def fit(model: Parameters, method: Method) -> AlignmentFit:
    """The batch estimator runs first, as it needs no attitude and finds outliers at once."""
    rough = _fit_batch(model, model.gyro or _stand_in(model), np.zeros(model.size))
    if method == "batch" and rough.batch.frames.longest_move_s <= SIMULTANEOUS_S:
        return rough
    if model.gyro is None:
        return _fit_batch(model, _stand_in(model, rough.point), rough.point)

    outliers = [rough.batch.outliers(index) for index in range(len(model.sensors))]
    estimator = dynamic.DynamicEstimator(model, rough.equations.misfit)
    point = model.moved(
        rough.point, _step(model, rough.point, estimator.approach(rough.point, outliers))
    )
    point, equations, converged = _iterate(model, estimator, point)
    if method != "batch":
        information, gradient = dynamic.FORMS[method](estimator)
        equations = equations._replace(information=information, gradient=gradient)
        return AlignmentFit(point, equations, converged, estimator.stretches(), rough.batch)
    # The batch takes only the gyro's calibration from that, in the first sensor's body axes.
    gyro = model.calibrated_gyro(estimator.gyro, point)
    mount = model.misalignment(0, point).T @ matrix(gyro.mount)
    return _fit_batch(model, replace(gyro, mount=quaternion(mount)), rough.point)


def _fit_batch(model: Parameters, gyro: Rates | None, point: Floats) -> AlignmentFit:
    estimator = BatchEstimator(model, gather(model.sensors, GyroTrack(gyro) if gyro else None))
    return AlignmentFit(*_iterate(model, estimator, point), estimator.stretches(), estimator)


def _stand_in(model: Parameters, point: Floats | None = None) -> Rates | None:
    """Without a gyro, the rates of the tracker that has the most samples."""
    trackers = [(i, s) for i, s in enumerate(model.sensors) if isinstance(s, Attitudes)]
    if not trackers:
        return None
    index, tracker = max(trackers, key=lambda pair: len(pair[1].t))
    if point is not None:
        tracker = replace(tracker, mount=quaternion(model.mount(index, point)))
    rates = rates_from_tracker(tracker)
    return (
        rates.take(near)
        if (near := np.less_equal(rates.dt, _LONGEST_INTERPOLATION_S)).any()
        else None
    )


def _iterate(
    model: Parameters,
    estimator: BatchEstimator | dynamic.DynamicEstimator,
    point: Floats,
) -> tuple[Floats, NormalEquations, bool]:
    """Step until the next step is well within the error bars. That one is left to the caller."""
    step = np.zeros(model.size)
    for iteration in range(_MOST_ITERATIONS):
        point = model.moved(point, step)
        equations = estimator.equations(point, iteration < _SCREENED_ITERATIONS)
        step = _step(model, point, equations)
        spurious = SPURIOUS_INFORMATION * sum(equations.used) * np.sum(step[: model.angles] ** 2)
        if step @ equations.information @ step - spurious < 0.1 * max(equations.misfit, 1):
            return point, equations, True
    return point, equations, False


def _step(model: Parameters, point: Floats, equations: NormalEquations) -> Floats:
    wide = 1 / model.wide_variances
    normal = equations.information + np.diag(wide)
    return np.asarray(np.linalg.solve(normal, equations.gradient - wide * point))
