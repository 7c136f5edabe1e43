"""What one run of the filter says of the constants, with no prior left in it."""

from collections.abc import Iterator, Sequence
from typing import Final, NamedTuple

import numpy as np
from scipy.linalg import null_space

from starloop.bus.batch import Floats
from starloop.tools.analysis.fit.model import Key, SensorModel, symmetric
from starloop.tools.ground.calibration import Free, from_estimates
from starloop.tools.ground.passes.filtering import Filtered
from starloop.tools.ground.robust import spread
from starloop.tools.ground.samples import (
    OFF_DIAGONAL,
    Attitudes,
    Directions,
    Rates,
    cross_matrix,
    matrix,
    sample_period,
    unit,
)
from starloop.tools.ground.track import GyroTrack, rates_from_tracker, without_spikes

# Noise in a rate or a direction passes for motion, and gives spurious information. Its error is
# about the ratio of the noise's power to the motion's; this many times that is allowed.
_SPURIOUS_MARGIN: Final = 2.0


class Places:
    """Where each constant lies in a vector of all."""

    def __init__(self, keys: Sequence[Key]) -> None:
        ends = np.cumsum([key.size for key in keys]).tolist()
        self.keys, self.size = list(keys), ends[-1]
        self._slices = {key: slice(e - key.size, e) for key, e in zip(keys, ends, strict=True)}

    def __getitem__(self, key: Key) -> slice:
        return self._slices[key]

    def __contains__(self, key: Key) -> bool:
        return key in self._slices

    def select(self, key: Key) -> Floats:
        """The rows that pick a constant from the vector; zeros for one that is not in it."""
        return np.eye(self.size)[self[key]] if key in self else np.zeros((key.size, self.size))


def normal_equations(
    model: SensorModel, filtered: Filtered, places: Places
) -> tuple[Floats, Floats]:
    """The normal equations `information @ step = gradient` of a step in the constants."""
    root, values = from_estimates(filtered, [*_free_blocks(model, places)])
    if spurious := list(_spurious_steps(model, places)):
        left, sizes, _ = np.linalg.svd(_unexplained(root, np.array(spurious)), full_matrices=False)
        soften = np.eye(len(root)) - (left * (1 - 1 / np.hypot(1, sizes))) @ left.T
        root, values = soften @ root, soften @ values
    return root.T @ root, root.T @ values


def gyro_matrix_by_step(gyro: Rates, name: str, places: Places) -> Floats:
    """The derivative (3, 3, steps) of the gyro's matrix, if its mount is held."""
    turns = -(np.eye(3) + gyro.errors) @ cross_matrix(matrix(gyro.mount))
    by_step: Floats = np.einsum("kij,ks->ijs", turns, places.select(Key(name, "mount")))
    for key in Key(name, "scale"), Key(name, "skew"):
        parts = np.array([symmetric(key.kind, axis) for axis in np.eye(3)])
        by_step += np.einsum("kij,ks->ijs", parts, places.select(key))
    return by_step


def _unexplained(root: Floats, steps: Floats) -> Floats:
    """What some steps do to the residuals, once all the other constants have followed them.

    So an error of a scale factor extends only to the bias that a steady rate ties to it.
    """
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    others = root @ null_space(steps / np.maximum(lengths, 1e-300))
    others /= np.maximum(np.linalg.norm(others, axis=0), 1e-300)
    effects = root @ steps.T
    return np.asarray(effects - others @ np.linalg.lstsq(others, effects)[0])


def _free_blocks(model: SensorModel, places: Places) -> Iterator[Free]:
    for key in (key for key in model.constants(model.reference_clock) if key.kind != "skew"):
        name, sensor, rows = key.sensor, model.sensors[key.sensor], places.select(key)
        if key.kind == "offset":
            rows = rows - places.select(Key(model.reference_clock, "offset"))
        elif key.kind != "bias" and isinstance(sensor, Rates):
            by_step = gyro_matrix_by_step(sensor, name, places)
            rows = by_step[OFF_DIAGONAL] if key.kind == "mount" else np.diagonal(by_step).T
        elif key.kind == "mount":
            rows = -rows
        yield Free(name, model.block(key), rows, model.widths[key])


def _spurious_steps(model: SensorModel, places: Places) -> Iterator[Floats]:
    """Steps, each of 1σ, by which spurious information may have misled the filter."""
    for name, sensor in model.aiding.items():
        if isinstance(sensor, Directions):
            seen = unit(sensor.corrected())
            mean = unit(np.median(seen, axis=0) + 1e-12)
            ratio = float(np.sum(spread(seen - mean) ** 2) / 2 / sensor.white()[0] ** 2)
            yield _allowance(ratio) * (matrix(sensor.mount) @ mean) @ _turn_of(model, name, places)
    if (motion := _motion(model)) is None:
        return
    offsets = {key.sensor: places.select(key)[0] for key in places.keys if key.kind == "offset"}
    gyro = model.rates
    for name in model.sensors:
        if name != model.reference_clock or gyro:
            ratio = motion.changes if name == model.gyro else float(motion.powers.max())
            # A mean rate that is centred on a sample shows spurious motion, but biases no offset.
            allowance = _allowance(ratio) / (max(ratio, 1.0) ** 2 if gyro and gyro.steady_s else 1)
            yield allowance * motion.window * offsets.get(name, -sum(offsets.values()))
    if gyro is None or model.gyro is None:
        return
    picks = np.vstack([places.select(Key(model.gyro, kind)) for kind in ("mount", "scale", "skew")])
    by_step = (gyro_matrix_by_step(gyro, model.gyro, places) @ picks.T).reshape(9, 9)
    to_step = np.linalg.solve(by_step.T, picks)
    for ratio, axis in zip(motion.powers, motion.axes.T, strict=True):
        yield from (_allowance(ratio) * np.outer(row, axis).ravel() @ to_step for row in np.eye(3))


def _allowance(ratio: float) -> float:
    """`ratio` is of the power of motion and noise together to that of the noise."""
    return _SPURIOUS_MARGIN / max(ratio - 1.5, 0.1)


def _turn_of(model: SensorModel, name: str, places: Places) -> Floats:
    """The step that turns one sensor. For the anchor, all the others turn back."""
    if name != model.anchor:
        return places.select(Key(name, "mount"))
    others = (places.select(key) for key in places.keys if key.kind == "mount")
    return -sum(others, np.zeros((3, places.size)))


class _Motion(NamedTuple):
    """The rate as means over the filter's averaging time, with its power over the noise's."""

    window: float
    powers: Floats
    axes: Floats
    changes: float
    """The power of its change from one window to the next, which shows the gyro's clock."""


def _motion(model: SensorModel) -> _Motion | None:
    best, drift = min(model.aiding.values(), key=_density), 0.0
    if (rates := model.rates) is not None:
        span, arw, rrw = float(np.ptp(rates.t)), float(np.max(rates.arw)), float(np.max(rates.rrw))
        window = max(min(_density(best) / arw, span / 20, 30.0), 2 * sample_period(rates.t))
        window = float(max(window, rates.steady_s))
        # The filter follows the bias, but for the last of these. What it follows is no motion.
        noise, drift = arw**2 / window + min(rrw**2 * span / 6, arw * rrw), rrw**2 * span / 2
    elif isinstance(best, Attitudes):
        rates, window = without_spikes(rates_from_tracker(best))[0], 5 * sample_period(best.t)
        noise = 2 * float(np.mean(best.white() ** 2)) / window**2
    else:
        return None
    track, starts = GyroTrack(rates), np.linspace(rates.t[0], rates.t[-1], 2000)
    (means, whole), (later, also) = (track.mean_rates(starts + s, window) for s in (0, window))
    if np.sum(both := whole & also) < 4:
        return None
    changes = float(np.mean((later - means)[both] ** 2)) / 2 / noise
    powers, axes = np.linalg.eigh(np.cov(means[whole].T))
    return _Motion(window, (powers - drift) / noise, axes, changes)


def _density(sensor: Attitudes | Directions) -> float:
    return float(np.median(sensor.white()) * sample_period(sensor.t) ** 0.5)
