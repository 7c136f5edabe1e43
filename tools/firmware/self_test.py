"""The test of `main.c`, made in this process on the library's code for this machine."""

import ctypes
import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from starloop.fsw.estimator.io import onboard
from starloop.fsw.units import ARCSEC
from starloop.tools.firmware import library
from starloop.tools.firmware.vectors import TOLERANCE_ARCSEC, Call, Kind

_Argument = int | float | list[float]


def failure(words: NDArray[np.int64], calls: Iterable[Call]) -> str | None:
    """How the library differs from the simulation, or None if it passes."""
    state, found = words.copy(), onboard.CAttitude.zeros(1)
    memory, attitude = (ctypes.c_void_p(array.ctypes.data) for array in (state, found))
    ticks, wrong_at, worst, full = 0, [], 0.0, 0
    with library.loaded() as functions:
        functions["begin"](memory)
        for call in calls:
            if call.kind != Kind.TICK:
                name, *arguments = _push(call)
                full += functions[name](memory, *map(_in_c, arguments)) == onboard.FULL
                continue
            functions["tick"](memory, attitude)
            (valid, *q), ours = call.values, found["q"][0]
            error = 2 * min(math.dist(ours, q), math.dist(-ours, q)) / ARCSEC
            ticks, worst = ticks + 1, max(worst, error)
            if not (error <= TOLERANCE_ARCSEC and found["valid"] == valid and found["t"] == call.t):
                wrong_at.append(call.t)
    if not wrong_at:
        return None
    text = (
        f"{len(wrong_at)} of {ticks} ticks differ from the simulation, from t = {wrong_at[0]:g} s "
        f"and by up to {worst:.3g}″"
    )
    if full:
        text += f". Its queues refused {full} samples; raise estimator.max_delay_s for longer ones"
    return text


def _push(call: Call) -> tuple[str, *tuple[_Argument, ...]]:
    """The function and its arguments, as in `push` of main.c."""
    kind, sensor, t, v = call
    match kind:
        case Kind.GYRO:
            return "gyro_channels", sensor, t, v[3], v, v[4:]
        case Kind.TRACKER:
            return "tracker_taste", sensor, t, v, v[7:], int(v[4]), v[5], v[6]
        case Kind.DIRECTION:
            return "direction", sensor, t, v, v[3:]
        case Kind.COSINE:
            return "cosine", sensor, t, v[0], v[1:]
        case Kind.INVALID:
            return "invalid", sensor, t
        case Kind.ENABLE:
            return "enable", sensor, int(v[0])
    return ("reset",)


def _in_c(value: _Argument) -> object:
    if isinstance(value, list):
        return (ctypes.c_double * len(value))(*value) if value else None
    return ctypes.c_double(value) if isinstance(value, float) else value
