"""The smoother on arrays: the two passes, block by block."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Final

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Batch, Floats
from starloop.bus.errors import InputError
from starloop.fsw.units import DEG, TIME_TOLERANCE_S
from starloop.tools.analysis.smooth.consistency import check_innovations
from starloop.tools.analysis.smooth.mounts import check_mounts
from starloop.tools.ground.passes import coverage
from starloop.tools.ground.passes.backward import Done, backward_pass
from starloop.tools.ground.passes.filtering import (
    ForwardPass,
    Gyros,
    Options,
    States,
    checked,
    last_tier,
    layout_of,
)
from starloop.tools.ground.passes.voting import screen_gyros
from starloop.tools.ground.samples import Aiding, Rates

# The filter is linear in a clock offset, so it is run again on corrected time tags, until no
# offset moves by more than its σ or this many seconds.
_MOST_RETIMINGS: Final = 5
_SETTLED_S: Final = 1e-3
_NOTABLE_SHARE: Final = 0.05
# The results of this many parts are held. Later parts are smoothed again when their turn comes.
HELD_PARTS = 8


@dataclass(frozen=True)
class Smoothed:
    """A row for each of `t`: `q`, the first gyro's `bias`, and `cov` (N, 3, 3) in body axes."""

    t: Floats
    q: Floats
    bias: Floats
    cov: Floats
    valid: NDArray[np.bool_]
    fused: dict[str, NDArray[np.bool_]]
    """Which of each sensor's samples passed the gate."""
    restarts: list[float]
    """The times at which the attitude was lost and found afresh."""
    clock_offsets: dict[str, tuple[float, float]] = field(default_factory=dict)
    """For each sensor with a `clock_offset_sigma`: its `t` less the true time, and the 1σ."""
    warnings: list[str] = field(default_factory=list)
    """What was left out and why, and where gyros disagree."""


def smooth_attitude(
    sensors: Mapping[str, Aiding],
    gyro: Gyros,
    t: Floats,
    states: States = 15,
    *,
    misalignment_sigma: Mapping[str, Floats | float] | None = None,
    false_alarm: float = 1e-6,
    lost_after_s: float = 1.0,
    valid_sigma: float = 10 * DEG,
    acceleration: float = 1e-3 * DEG,
    done: Callable[[float], None] = lambda _: None,
) -> Smoothed:
    """The best attitude at the times `t`, from all the data before and after (Sedlak).

    `gyro` is one gyro, several by name, or None. Every error that has a sigma is estimated: those
    of the samples, and the misalignment of each sensor in `misalignment_sigma`. With 9 `states` the
    gyro's misalignments only count in `cov`, and with 6 its scale factors too. The other options
    are the estimator's, in SI units. `done` is told the fraction that is done.
    """
    turns = misalignment_sigma or {}
    sensors = {
        n: s.with_sigmas({"theta": turns[n]}) if n in turns else s for n, s in sensors.items()
    }
    options = Options(states, false_alarm, lost_after_s, acceleration)
    return Smoother(sensors, gyro, t, options, valid_sigma).whole(done)


class Smoother:
    """Making one runs the forward pass. Its attributes are those of `Smoothed`."""

    def __init__(
        self,
        sensors: Mapping[str, Aiding],
        gyro: Gyros,
        t: Floats,
        options: Options,
        valid_sigma: float,
    ) -> None:
        gyros, self.t, self._valid_sigma = checked(sensors, gyro), _checked_times(t), valid_sigma
        layout = layout_of([*sensors.values(), *gyros.values()])
        states, options = options.states, replace(options, states=15)
        smaller = last_tier(layout, states) != last_tier(layout, 15)
        used, disagreements, self.warnings = screen_gyros(sensors, gyros, options)
        self.fused = _usable(sensors, used, options.acceleration, self.warnings)
        sensors = {
            name: one if self.fused[name].all() else one.take(self.fused[name])
            for name, one in sensors.items()
        }
        if not used:
            sensors = _with_reference_clock(sensors, self.warnings)
        self._bias: Floats | float | None = None
        if (first := next(iter(gyros), None)) != next(iter(used), None) or not used:
            self._bias = 0.0 if first is None else gyros[first].bias

        def run(options: Options) -> ForwardPass:
            forward = ForwardPass(sensors, used, options, self.t)
            forward.run()
            return forward

        options = _retimed(sensors, used, replace(options, disagreements=disagreements))
        self._full = run(options)
        mounts = check_mounts(sensors, used, options, self._full.result())
        self.warnings += mounts.warnings
        self._unexplained = mounts.unexplained
        if mounts.sigmas:
            sensors = {
                n: one.with_sigmas({"theta": mounts.sigmas[n]}) for n, one in sensors.items()
            }
            self._full = run(options)
        self._widening, notes = check_innovations(sensors, used, self._full.result())
        self.warnings += notes
        self._small = run(replace(options, states=states)) if smaller else None
        end = (self._small or self._full).result()
        self.restarts, self.clock_offsets = end.restarts, end.clock_offsets
        for name, fused in end.fused.items():
            self.fused[name][self.fused[name]] = fused
            if np.sum(~fused) > _NOTABLE_SHARE * len(fused):
                self.warnings.append(
                    f"the smoother rejects {1 - fused.mean():.0%} of the samples of {name}; "
                    "`starloop align` and `starloop precision` check its mount and its noise"
                )
        self.has_attitude = False
        """Whether the data fixes all three axes in any of the batches so far."""

    def batches(self, done: Done = lambda _: None, held: float | None = None) -> Iterator[Batch]:
        """The topic `smoothed`, in order of time. It holds the results of `held` parts at most."""
        held = HELD_PARTS if held is None else held
        forwards = [self._full, *filter(None, [self._small])]
        sound = np.all([one.restarts.sound()[one.line.is_output] for one in forwards], axis=0)
        smaller = self._small and backward_pass(self._small, held)
        start, last = 0, np.zeros(4)
        for q, bias, cov in backward_pass(self._full, held, done):
            cov *= self._widening
            if smaller:
                # An estimate that leaves errors out errs by the full one's error and its distance.
                full, (q, bias, _) = q, next(smaller)
                apart = (Rotation.from_quat(q).inv() * Rotation.from_quat(full)).as_rotvec()
                cov += (apart[:, :, None] * apart[:, None, :]).reshape(-1, 9)
            # Each quaternion takes the sign of the one before.
            flips = np.einsum("ij,ij->i", q, np.vstack([last, q[:-1]])) < 0
            q *= np.cumprod(np.where(flips, -1, 1))[:, None]
            if self._bias is not None:
                bias[:] = self._bias
            rows, start, last = slice(start, start + len(q)), start + len(q), q[-1].copy()
            valid = sound[rows] & (cov[:, ::4].sum(axis=1) < self._valid_sigma**2)
            self.has_attitude |= bool(valid.any())
            cov[:, ::4] += self._unexplained**2 / 3
            valid &= cov[:, ::4].sum(axis=1) < self._valid_sigma**2
            head = {"t": self.t[rows], "seq": np.arange(rows.start, rows.stop), "valid": valid}
            yield Batch("smoothed", head | {"q": q, "bias": bias, "cov": cov})

    def whole(self, done: Done = lambda _: None) -> Smoothed:
        joined = Batch.join(list(self.batches(done, math.inf)))
        rows = joined["q"], joined["bias"], joined["cov"].reshape(-1, 3, 3), joined["valid"]
        return Smoothed(
            joined["t"], *rows, self.fused, self.restarts, self.clock_offsets, self.warnings
        )


def _usable(
    sensors: Mapping[str, Aiding],
    gyros: Mapping[str, Rates],
    acceleration: float,
    warnings: list[str],
) -> dict[str, NDArray[np.bool_]]:
    usable = coverage.usable(sensors, gyros.values(), acceleration)
    if not any(rows.any() for rows in usable.values()):
        raise InputError(
            "the data never fixes all three axes: without a gyro that takes a tracker, or two "
            "directions at once that are not parallel"
        )
    warnings += [
        f"{1 - rows.mean():.0%} of the samples of {name} are left out: without a gyro, one "
        "direction alone does not fix the attitude"
        for name, rows in usable.items()
        if np.sum(~rows) > _NOTABLE_SHARE * len(rows)
    ]
    return usable


def _with_reference_clock(
    sensors: Mapping[str, Aiding], warnings: list[str]
) -> Mapping[str, Aiding]:
    """Without a gyro, an offset that all clocks share cannot be seen, so the first is the time."""
    if not all(one.clock_offset_sigma for one in sensors.values()):
        return sensors
    first, own = next(iter(sensors.items()))
    warnings.append(
        f"without a gyro the clock of {first} is taken as right, so the covariance leaves out its "
        f"uncertainty of {own.clock_offset_sigma:g} s"
    )
    return {
        name: replace(
            one, clock_offset_sigma=math.hypot(one.clock_offset_sigma, own.clock_offset_sigma)
        )
        for name, one in sensors.items()
    } | {first: replace(own, clock_offset_sigma=0.0)}


def _retimed(
    sensors: Mapping[str, Aiding], gyros: Mapping[str, Rates], options: Options
) -> Options:
    """The options, with a guess of each clock offset that is to be estimated."""
    if not any(one.clock_offset_sigma for one in (*sensors.values(), *gyros.values())):
        return options
    for _ in range(_MOST_RETIMINGS):
        forward, before = ForwardPass(sensors, gyros, options), options.clock_guesses
        forward.run()
        found = forward.result().clock_offsets
        options = replace(options, clock_guesses={name: one[0] for name, one in found.items()})
        moves = ((abs(one[0] - before.get(name, 0.0)), one[1]) for name, one in found.items())
        if all(move < max(sigma, _SETTLED_S) for move, sigma in moves):
            break
    return options


def _checked_times(t: Floats) -> Floats:
    t = np.asarray(t, float)
    if t.ndim != 1 or not len(t) or not np.isfinite(t).all():
        raise InputError("t must be a list of one time or more")
    if np.any(np.diff(t) <= 10 * TIME_TOLERANCE_S):
        raise InputError("t must increase")
    return t
