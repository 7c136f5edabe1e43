"""One linear Kalman filter, which serves every method that follows the gyro."""

from typing import Final, NamedTuple

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.jit import kernel, routine
from starloop.fsw.maths import linear as la

_REJECTIONS_UNTIL_LOST: Final = 10


class System(NamedTuple):
    """N steps of n states, each a prediction and a measurement of three unit-variance numbers.

    The prediction adds `coupling` (N, 3, c) times the next c states, and `drive` (N, 3, m), to
    the first three states, and `noise` (N, 6, 6) to the covariance of the first six. Then `z`
    (N, 3, m) measures `h` (N, 3, n) times the state. The m columns are filtered side by side
    with the same gains; the last one is the data.
    """

    coupling: Floats
    drive: Floats
    noise: Floats
    h: Floats
    z: Floats


class Filtered(NamedTuple):
    """The final state and covariance, and a row for each step.

    `innovations` are whitened, and zero if rejected. `states` are the first six of the data's
    column. `noise` is the system's, with what any restart added.
    """

    x: Floats
    p: Floats
    innovations: Floats
    nis: Floats
    states: Floats
    noise: Floats


def run_filter(
    system: System, x: Floats, variances: Floats, limits: Floats, restart: Floats | None = None
) -> Filtered:
    """Reject a step whose NIS exceeds its limit. After many in a row, add `restart` variances."""
    coupling, drive, noise, h, z = (np.array(part, order="C") for part in system)
    count = len(z)
    out = Filtered(x.copy(), np.diag(variances), z, np.empty(count), np.empty((count, 6)), noise)
    restart = np.zeros(6) if restart is None else restart
    _filter(coupling, drive, h, limits, restart, np.empty((3, len(x))), *out)
    return out


@kernel
def _filter(
    coupling: Floats,
    drive: Floats,
    h: Floats,
    limits: Floats,
    restart: Floats,
    gain: Floats,
    x: Floats,
    p: Floats,
    z: Floats,
    nis: Floats,
    states: Floats,
    noise: Floats,
) -> None:
    """Shuster 1990, eqs. 58 and 71 to 75. The innovations overwrite `z`."""
    rejections = 0
    for k in range(len(z)):
        if rejections >= _REJECTIONS_UNTIL_LOST:
            rejections = 0
            for i in range(6):
                noise[k, i, i] += restart[i]
        _predict(coupling[k], drive[k], noise[k], x, p)
        nis[k] = _innovate(h[k], x, p, z[k], gain)
        if nis[k] <= limits[k]:
            rejections = 0
            _update(gain, z[k], x, p)
        else:
            rejections += 1
            for j in range(z.shape[2]):
                la.put(z[k, :, j], la.ZERO)
        for i in range(6):
            states[k, i] = x[i, -1]


@routine
def _predict(coupling: Floats, drive: Floats, noise: Floats, x: Floats, p: Floats) -> None:
    for i in range(3):
        for j in range(x.shape[1]):
            x[i, j] += drive[i, j]
        for c in range(coupling.shape[1]):
            for j in range(x.shape[1]):
                x[i, j] += coupling[i, c] * x[3 + c, j]
            for j in range(len(p)):
                p[i, j] += coupling[i, c] * p[3 + c, j]
    for i in range(3):
        for j in range(i, 3):
            for c in range(coupling.shape[1]):
                p[i, j] += p[i, 3 + c] * coupling[j, c]
        for j in range(i + 1, len(p)):
            p[j, i] = p[i, j]
    for i in range(6):
        for j in range(6):
            p[i, j] += noise[min(i, j), max(i, j)]


@routine
def _innovate(h: Floats, x: Floats, p: Floats, z: Floats, gain: Floats) -> float:
    """Turn `z` into W(z − Hx) and `gain` into WHP, where W whitens. Returns the data's NIS."""
    spread = la.EYE
    for j in range(len(p)):
        column = la.ZERO
        for i in range(len(p)):
            column = la.add_scaled(column, la.vec(h[:, i]), p[j, i])
        la.put(gain[:, j], column)
        spread = la.mat_add_scaled(spread, la.outer(column, la.vec(h[:, j])), 1.0)
    whiten = la.whitener(spread)
    for j in range(len(p)):
        la.put(gain[:, j], la.apply(whiten, la.vec(gain[:, j])))
    innovation = la.ZERO
    for j in range(x.shape[1]):
        innovation = la.vec(z[:, j])
        for i in range(len(p)):
            innovation = la.add_scaled(innovation, la.vec(h[:, i]), -x[i, j])
        innovation = la.apply(whiten, innovation)
        la.put(z[:, j], innovation)
    return la.dot(innovation, innovation)


@routine
def _update(gain: Floats, innovations: Floats, x: Floats, p: Floats) -> None:
    for i in range(len(p)):
        row = la.vec(gain[:, i])
        for j in range(x.shape[1]):
            x[i, j] += la.dot(row, la.vec(innovations[:, j]))
        for j in range(i, len(p)):
            p[i, j] -= la.dot(row, la.vec(gain[:, j]))
            p[j, i] = p[i, j]
