"""Alignment calibration on arrays: from the sensors' samples to everything that is reported."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Final, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtri

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError, suggest
from starloop.fsw.units import DEG
from starloop.tools.analysis.align import absolute
from starloop.tools.analysis.align.absolute import Eigenmisalignments, LaunchShock
from starloop.tools.analysis.align.dynamic import FORMS
from starloop.tools.analysis.align.fit import SPURIOUS_INFORMATION, AlignmentFit, Method, fit
from starloop.tools.analysis.align.frames import SIMULTANEOUS_S
from starloop.tools.analysis.align.model import WIDE_SIGMA, Parameters
from starloop.tools.analysis.align.start import FAR, start_of
from starloop.tools.ground.robust import FALSE_ALARM
from starloop.tools.ground.samples import (
    Fields,
    Rates,
    Samples,
    check_samples,
    matrix,
    rotation_vector,
    turn,
)
from starloop.tools.ground.track import GyroTrack

_FEWEST_SAMPLES: Final = 5
_NOTABLE_MISFIT: Final = 1.5
_LARGEST_MISFIT: Final = 100.0**2
_FIT_ADVICE: Final = "`starloop fit` finds the mounts, axes and clock offsets"
_NOTABLE_REJECTED_SHARE: Final = 0.05


class Calibrated(NamedTuple):
    """Values, their 1σ, and the 1σ before the data."""

    value: Floats
    sigma: Floats
    prior_sigma: Floats

    @property
    def observable(self) -> Floats:
        """The values, with NaN for those whose variance the data has not halved."""
        return np.where(self.sigma**2 < self.prior_sigma**2 / 2, self.value, np.nan)


@dataclass(frozen=True)
class Alignment:
    """Misalignments in radians and body axes, a row for each of `names`.

    Covariances are of the rows laid end to end.
    """

    names: list[str]
    relative: Floats
    """Prior-free, against the first sensor. Taken as absolute, they are the naive solution."""
    relative_cov: Floats
    absolute: Floats
    absolute_cov: Floats
    prior_cov: Floats
    pseudo_inverse: Floats
    launch_shock: LaunchShock
    eigenmisalignments: Eigenmisalignments
    attitude_error: Floats | None
    """The 1σ per axis of one frame's attitude: a row from noise, and one from the alignments."""
    gyro_matrix: Calibrated | None
    magnetometers: dict[str, tuple[Calibrated, Calibrated]]
    """Bias and scale."""
    used: list[int]
    rejected: list[int]
    misfit: float
    """χ² per degree of freedom. Where it is clearly above 1, the error bars are widened by it."""
    missing: dict[str, str]
    """The sensors that are left out, and what the data lacks for each."""
    notes: list[str]


def estimate_alignment(
    sensors: Mapping[str, Samples],
    gyro: Rates | None = None,
    method: Method = "batch",
    prior_sigma: Mapping[str, Floats | float] | None = None,
    prelaunch_sigma: float = 0.0,
) -> Alignment:
    """Estimate the sensors' misalignments (Shuster 1990; Shuster and Pitone 1991).

    `prior_sigma` is each sensor's launch shock, and `prelaunch_sigma` the error of the survey
    before launch. They bear only on the absolute misalignments. Sensors without a `prior_sigma`
    take the level that the data shows. Raises InputError if the data can answer for no sensor.
    """
    _check(sensors, gyro, method)
    start, notes = start_of(sensors, gyro), []
    if start.left_handed_gyro:
        reason = f"one axis of the gyro is reversed, or two are exchanged; {_FIT_ADVICE}"
        if method != "batch":
            raise InputError(reason)
        gyro, notes = None, [f"the gyro is left out, as {reason}"]
    kept = start.sensors
    missing: dict[str, str] = {}
    lacking = {name: "has no valid samples" for name in kept if not len(kept[name].t)}
    while True:
        missing |= lacking
        kept = {name: samples for name, samples in kept.items() if name not in lacking}
        if len(kept) < 2 or next(iter(sensors)) in missing:
            raise InputError("; ".join(f"{name} {why}" for name, why in missing.items()))
        if method != "batch" and gyro is not None and (lacking := _uncovered(kept, gyro)):
            continue
        model = Parameters(kept, gyro)
        found = fit(model, method)
        if not (lacking := _unanswered(model, found)):
            break
    if reason := _failure(model, found):
        raise InputError(
            f"the sensors fit no fixed alignment: {reason}; check their mounts, time tags and "
            f"references; {_FIT_ADVICE}"
        )
    stated = np.array([np.ones(3) * (prior_sigma or {}).get(name, 0.0) for name in kept])
    alignment = _conclude(model, found, method, stated, prelaunch_sigma)
    alignment = replace(alignment, missing=missing, notes=notes + alignment.notes)
    return _from_stated_mounts(alignment, start.turns) if start.turns else alignment


def _failure(model: Parameters, found: AlignmentFit) -> str:
    equations = found.equations
    if not found.converged:
        return "the iteration does not converge"
    if np.linalg.norm(found.point[: model.angles].reshape(-1, 3), axis=1).max() > 4 * FAR:
        return "the iteration ends far from the closed-form solution"
    for name, used, rejected in zip(model.names, equations.used, equations.rejected, strict=True):
        if rejected > used:
            return f"most samples of {name} are rejected"
    if equations.misfit > _LARGEST_MISFIT:
        return f"the residuals are {equations.misfit**0.5:.0f} times the stated noise"
    return ""


def _from_stated_mounts(alignment: Alignment, turns: Mapping[str, Floats]) -> Alignment:
    """Count the misalignments from the stated mounts, not from those of the closed form.

    With mounts so wrong, nothing says how the sensors are turned together.
    """
    own = np.array([turns[name] for name in alignment.names])
    relative = -rotation_vector(own[0].T @ turn(-alignment.relative) @ own)
    back, sizes = block_diag(*[own[0].T] * len(own)), np.linalg.norm(rotation_vector(own), axis=1)
    common = np.kron(np.ones((len(own),) * 2), np.eye(3)) * sizes.max() ** 2
    note = (
        f"the stated mount of {alignment.names[sizes.argmax()]} is {sizes.max() / DEG:.0f}° from "
        f"what the data shows, so only the relative misalignments are known; {_FIT_ADVICE}"
    )
    return replace(
        alignment,
        relative=np.vstack([np.zeros(3), relative[1:]]),
        relative_cov=back @ alignment.relative_cov @ back.T,
        absolute=-rotation_vector(turn(-alignment.absolute) @ own),
        absolute_cov=alignment.absolute_cov + common,
        pseudo_inverse=absolute.pseudo_inverse(relative[1:]),
        attitude_error=None,
        notes=[note, *alignment.notes],
    )


def _check(sensors: Mapping[str, Samples], gyro: Rates | None, method: str) -> None:
    if method not in (methods := ["batch", *FORMS]):
        raise InputError(f"there is no method '{method}'; {suggest(method, methods)}")
    if len(sensors) < 2:
        raise InputError("an alignment needs two attitude sensors or more, to compare them")
    if gyro is None and method != "batch":
        raise InputError(f"the method '{method}' needs a gyro's data; 'batch' does without")
    for name, samples in sensors.items():
        check_samples(name, samples)
    if gyro is not None:
        check_samples("gyro", gyro)
        if not len(gyro.t):
            raise InputError("gyro: has no samples")


def _uncovered(sensors: Mapping[str, Samples], gyro: Rates) -> dict[str, str]:
    track = GyroTrack(gyro)
    counts = {name: np.sum(track.segment(samples.t) >= 0) for name, samples in sensors.items()}
    return {
        name: f"overlaps the gyro's data in {count} samples, and {_FEWEST_SAMPLES} are needed"
        for name, count in counts.items()
        if count < _FEWEST_SAMPLES
    }


def _unanswered(model: Parameters, found: AlignmentFit) -> dict[str, str]:
    """The sensors whose relative misalignment the data leaves open, and why."""
    used = found.equations.used
    few = {
        name: f"overlaps the other sensors in {count} usable samples, and {_FEWEST_SAMPLES} are "
        "needed: at the same instants, or within 10 s if a gyro links them"
        for name, count in zip(model.names, used, strict=True)
        if count < _FEWEST_SAMPLES
    }
    if few:
        return few
    cov = np.linalg.inv(found.equations.information + np.diag(1 / model.wide_variances))
    information = np.linalg.inv(cov[3 : model.angles, 3 : model.angles])
    floors = np.repeat(SPURIOUS_INFORMATION * np.array(used[1:]) + 2 / WIDE_SIGMA**2, 3) ** 0.5
    strengths, axes = np.linalg.eigh(information / np.outer(floors, floors))
    lacking = {}
    for name, part in zip(
        model.names[1:], np.split(axes[:, strengths < 1], len(used) - 1), strict=True
    ):
        if np.sum(part**2) > 0.1 / len(used):
            axis = np.linalg.svd(part)[0][:, 0]
            axis = np.round(axis * np.sign(axis[np.abs(axis).argmax()]), 2) + 0.0
            lacking[name] = (
                f"is not tied to {model.names[0]} about the body axis {axis.tolist()}: that takes "
                "overlapping data, and motion, so that a single direction moves in its sensor"
            )
    return lacking


def _conclude(
    model: Parameters, found: AlignmentFit, method: Method, stated: Floats, prelaunch_sigma: float
) -> Alignment:
    equations, count = found.equations, len(model.names)
    misfit = _excess(equations.squares, equations.dof)
    factor = max(misfit, _excess(*model.scatter(found.stretches)))
    information, gradient = model.with_clocks_unknown(equations, factor)
    angles, relatives = slice(model.angles), slice(3, model.angles)

    # The wide prior is taken off the relative misalignments.
    weights = 1 / model.wide_variances
    weights[relatives] = 0
    free_cov: Floats = np.asarray(np.linalg.inv(information + np.diag(weights)))
    free = model.moved(found.point, free_cov @ (gradient - weights * found.point))
    relative, relative_cov = free[relatives].reshape(-1, 3), free_cov[relatives, relatives]

    prior = absolute.prior_covariance(stated, relative, relative_cov, prelaunch_sigma)
    to_point = np.vstack([np.eye(3, model.angles), absolute.differences(count)])
    whole_prior = block_diag(to_point @ prior @ to_point.T, np.eye(model.size - model.angles))
    point, cov = absolute.posterior(whole_prior, information, gradient + information @ found.point)
    thetas, from_point = model.absolute(point)
    theta_cov = from_point @ cov[angles, angles] @ from_point.T

    if method == "batch":  # the other methods have states for correlated errors
        slow = block_diag(*map(_mean_error, model.sensors))
        less_first = absolute.differences(count)
        slow_relative = less_first @ slow @ less_first.T
    else:
        slow, slow_relative = 0.0, 0.0

    notes = _notes(model, found, misfit, factor)
    if free @ np.linalg.solve(free_cov + whole_prior, free) > chdtri(model.size, FALSE_ALARM):
        notes.append(
            "the data contradicts the prior, so do not trust the absolute misalignments; "
            "state larger sigmas for the misalignments, the gyro's among them"
        )
    sigmas = np.sqrt(np.diag(cov))
    return Alignment(
        names=model.names,
        relative=np.vstack([np.zeros(3), relative]),
        relative_cov=block_diag(np.zeros((3, 3)), relative_cov + slow_relative),
        absolute=thetas + 0.0,
        absolute_cov=theta_cov + slow,
        prior_cov=prior,
        pseudo_inverse=absolute.pseudo_inverse(relative),
        launch_shock=absolute.launch_shock(relative, relative_cov, prelaunch_sigma),
        eigenmisalignments=absolute.eigenmisalignments(thetas, theta_cov, prior),
        attitude_error=_attitude_error(
            (span / misfit for span in found.batch.informations(point)), theta_cov
        ),
        gyro_matrix=None if method == "batch" else _gyro_matrix(model, point, sigmas),
        magnetometers=_magnetometers(model, point, sigmas),
        used=equations.used,
        rejected=equations.rejected,
        misfit=equations.misfit,
        missing={},
        notes=notes,
    )


def _mean_error(sensor: Samples) -> Floats:
    """The covariance, in body axes, of its correlated errors' mean, which passes for a mount's."""
    variances, to_body = np.zeros(3), matrix(sensor.mount)
    for sigma, tau in sensor.correlated:
        x = max(np.ptp(sensor.t) / tau, 1e-6)
        variances += sigma**2 * 2 * (x + np.expm1(-x)) / x**2
    return to_body * variances @ to_body.T


def _excess(squares: float, dof: float) -> float:
    """χ² per degree of freedom where chance cannot explain it, and else 1."""
    return squares / dof if dof >= 1 and squares > chdtri(dof, 1e-4) else 1.0


def _notes(model: Parameters, found: AlignmentFit, misfit: float, factor: float) -> list[str]:
    equations, notes = found.equations, []
    if factor > _NOTABLE_MISFIT * misfit:
        notes.append(
            f"stretches of the data disagree, so the error bars are widened {factor**0.5:.2g} "
            "times: the errors are correlated in time, or an alignment changes"
        )
    elif misfit > _NOTABLE_MISFIT:
        notes.append(
            f"the residuals are {misfit**0.5:.3g} times the stated noise, and the error "
            "bars are widened by as much; `starloop precision` measures the noise"
        )
    for name, used, rejected in zip(model.names, equations.used, equations.rejected, strict=True):
        if (share := rejected / (used + rejected)) > _NOTABLE_REJECTED_SHARE:
            notes.append(f"{share:.0%} of the samples of {name} are rejected")
    for name, member in zip(model.names, found.batch.frames.members, strict=True):
        if len(member.frames) < _FEWEST_SAMPLES:
            notes.append(
                f"{name} has no overlap with the others, so the gyro alone ties it to them"
            )
    if model.gyro is None and found.batch.frames.longest_move_s > SIMULTANEOUS_S:
        notes.append("there is no gyro, so a tracker is interpolated to the other sensors' times")
    return notes


def _attitude_error(spans: Iterable[Floats], cov: Floats) -> Floats | None:
    """The root mean of eq. 113 over the frames that fix all three axes."""
    total, count = np.zeros((2, 3, 3)), 0
    for informations in spans:
        strengths = np.linalg.eigvalsh(informations.sum(axis=1))
        if len(informations := informations[strengths[:, 0] > 1 / WIDE_SIGMA**2]):
            total += np.sum(absolute.attitude_covariances(informations, cov), axis=1)
            count += len(informations)
    return np.sqrt(np.diagonal(total / count, axis1=1, axis2=2).clip(0)) if count else None


def _calibrated(known: Floats, prior: Floats, step: Floats, sigma: Floats) -> Calibrated:
    step, sigma = step.reshape(3, -1).squeeze(), sigma.reshape(3, -1).squeeze()
    return Calibrated(known + prior * step, prior * sigma, prior * np.ones_like(step))


def _gyro_matrix(model: Parameters, point: Floats, sigmas: Floats) -> Calibrated | None:
    gyro, part = model.gyro, model.gyro_errors
    if gyro is None or part is None:
        return None
    return _calibrated(gyro.errors, gyro.errors_sigma, point[part], sigmas[part])


def _magnetometers(
    model: Parameters, point: Floats, sigmas: Floats
) -> dict[str, tuple[Calibrated, Calibrated]]:
    found = {}
    for index, part in model.field_errors.items():
        sensor = model.sensors[index]
        assert isinstance(sensor, Fields)
        steps, spreads = point[part].reshape(2, 3), sigmas[part].reshape(2, 3)
        found[model.names[index]] = (
            _calibrated(sensor.bias, sensor.bias_sigma, steps[0], spreads[0]),
            _calibrated(sensor.scale, sensor.scale_sigma, steps[1], spreads[1]),
        )
    return found
