"""The gyro emulator."""

import math
from typing import Annotated, Final

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.fsw.devices.gyro import Gyro
from starloop.fsw.emulators.emulator import Emulator, effect_at
from starloop.fsw.emulators.flicker import Flicker
from starloop.fsw.jit import kernel
from starloop.fsw.jit.records import Floats3, Floats4, Record
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.noise import Noise
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import DEG, PPM, URAD
from starloop.fsw.world.episodes import Effects, for_each


class _State(Record):
    """`errors` and their `steps` per sample: bias, scale factors, then xy, xz, yz, yx, zx, zy."""

    dt: float
    mount: Floats4
    errors: Annotated[Floats, 12]
    steps: Annotated[Floats, 12]
    white: Floats3
    quantum: float
    limit: float
    last_q: Floats4
    carry: Floats3


_ERRORS: Final = ("bias", "scale", "misalignment")


class GyroEmulator(Emulator):
    """`true_errors` has `bias`, `scale` and `misalignment`."""

    _span = 1

    def __init__(self, scenario: Scenario, name: str, gyro: Gyro, start_s: float) -> None:
        super().__init__(scenario, name, start_s)
        self._dt = dt = 1 / gyro.rate_hz
        arw, rrw = np.array(gyro.arw_rad_per_sqrt_s), np.array(gyro.rrw_rad_per_s_sqrt_s)
        scale_walk = np.array(gyro.scale_walk_ppm_per_sqrt_s) * PPM
        misalignment_walk = np.full(6, gyro.misalignment_walk_urad_per_sqrt_s * URAD)
        self._state = state = _State.new()
        state.dt, state.mount[:] = dt, self._mount
        state.errors[:] = np.concatenate([self.true_errors[error] for error in _ERRORS])
        state.steps[:] = np.concatenate([rrw, scale_walk, misalignment_walk]) * math.sqrt(dt)
        # The second term is what the bias does within a sample, beyond the mean of its two ends.
        state.white[:] = np.sqrt(arw**2 / dt + rrw**2 * dt / 12)
        state.quantum = gyro.quantisation_urad * URAD
        state.limit = (gyro.saturation_deg_per_s or math.inf) * DEG

        self._white = self._white_noise(3)
        self._bias_walk = Noise(self._stream("bias_walk"), 3)
        flickers = any(gyro.bias_instability_deg_per_h)
        self._flicker = Flicker(gyro, self._stream("flicker")) if flickers else None
        wanders = scale_walk.any() or misalignment_walk.any()
        self._matrix_walk = Noise(self._stream("matrix_walk"), 9 if wanders else 0)
        self._channels = axes = gyro.channel_matrix
        if len(axes):
            # Noise that cancels in the least-squares rate, and that the channels have as well.
            sigma = state.white.max() / math.sqrt(np.trace(np.linalg.inv(axes.T @ axes)) / 3)
            self._parity = sigma * np.linalg.svd(axes)[0][:, 3:].T
            self._parity_noise = Noise(self._fresh_stream("parity"), len(self._parity))

    @property
    def current_errors(self) -> dict[str, Floats]:
        """`true_errors` as they have wandered by the last sample, without any fault."""
        parts = np.split(self._state.errors.copy(), [3, 6])
        parts[0] += self._flicker.change if self._flicker else 0.0
        return dict(zip(_ERRORS, parts, strict=True))

    def _start(self) -> None:
        state, before = self._state, self._cadence.index - 1
        q, _ = self._truth.sample(np.array([self._cadence.time(before)]), self._reach_s)
        state.last_q[:] = q[0]
        if self._start_s:
            walked = np.concatenate([self._bias_walk.skip(before), self._matrix_walk.skip(before)])
            state.errors[: len(walked)] += state.steps[: len(walked)] * walked
            if self._flicker:
                self._flicker.skip(before)

    def _measure(self, times: Floats, q: Floats, rate: Floats, effects: Effects) -> Batch:
        n = len(times)
        dt, valid = np.empty(n), np.empty(n, bool)
        dt.fill(self._dt)
        valid.fill(True)
        if self._flicker:
            effects = for_each(effects, n)
            effects["offset"] += self._flicker.take(n)
        white, bias_walk = self._white.take(n), self._bias_walk.take(n)
        _measure(self._state, q, effects, white, bias_walk, self._matrix_walk.take(n), rate)
        batch = Batch(self.topic, {"t": times, "valid": valid, "dt": dt, "rate": rate})
        if len(self._channels):
            parts = np.hstack([rate, self._parity_noise.take(n)])[:, :, None]
            batch.columns["channels"] = (parts * np.vstack([self._channels.T, self._parity])).sum(1)
            batch.lengths["channels"] = np.full(n, len(self._channels))
        return batch


@kernel
def _measure(
    gyro: _State,
    attitudes: Floats,
    effects: Effects,
    white: Floats,
    bias_walk: Floats,
    matrix_walk: Floats,
    out: Floats,
) -> None:
    """Lam and Crassidis eq. 7, averaged over each sample: (I + S) ω + bias + noise."""
    e = gyro.errors
    for i in range(len(attitudes)):
        effect, q = effect_at(effects, i), rot.quat(attitudes[i])
        mount = rot.misaligned(rot.quat(gyro.mount), la.vec(effect.misalignment))
        turn = la.apply(rot.matrix(mount), rot.difference(q, rot.quat(gyro.last_q)))
        rot.put_quat(gyro.last_q, q)
        omega = la.scale(turn, 1.0 / gyro.dt)
        coupled = la.apply(((e[3], e[6], e[7]), (e[9], e[4], e[8]), (e[10], e[11], e[5])), omega)
        sensed = la.add(la.add(omega, coupled), la.times(la.vec(effect.scale), omega))
        limit = min(gyro.limit, effect.limit)
        for axis in range(3):
            step = gyro.steps[axis] * bias_walk[i, axis]
            noise = gyro.white[axis] * effect.noise * white[i, axis]
            rate = sensed[axis] + e[axis] + 0.5 * step + effect.offset[axis] + noise
            e[axis] += step
            if gyro.quantum > 0:
                angle = rate * gyro.dt + gyro.carry[axis]
                counted = np.rint(angle / gyro.quantum) * gyro.quantum
                rate, gyro.carry[axis] = counted / gyro.dt, angle - counted
            out[i, axis] = min(max(rate, -limit), limit)
        for k in range(matrix_walk.shape[1]):
            e[3 + k] += gyro.steps[3 + k] * matrix_walk[i, k]
