"""The geomagnetic field of IGRF-14.

`IGRF14.shc` holds the coefficients that the International Association of Geomagnetism and Aeronomy
(IAGA) publishes, unchanged: https://doi.org/10.5281/zenodo.14012302.
"""

import math
from datetime import UTC, datetime
from functools import cache, lru_cache
from pathlib import Path
from typing import Final

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.fsw.jit import kernel
from starloop.fsw.maths import linear as la
from starloop.fsw.units import NT

_Complexes = NDArray[np.complex128]
_RADIUS_M: Final = 6_371_200.0
_DEGREE: Final = 13


def igrf(position: Floats, when: datetime) -> Floats:
    """The field at each position, both in Earth-fixed axes. Later dates take the model's last."""
    field, harmonics = np.empty((len(position), 3)), np.zeros((_DEGREE + 2,) * 2, complex)
    _evaluate(_coefficients(when), position / _RADIUS_M, harmonics, field)
    return field


@cache
def _models() -> tuple[list[float], Floats]:
    """The Unix time of each model, and a row for each coefficient: n, m (negative for h), nT."""
    text = Path(__file__).with_name("IGRF14.shc").read_text(encoding="utf-8")
    _, years, *rows = (line for line in text.splitlines() if not line.startswith("#"))
    times = [datetime(int(float(year)), 1, 1, tzinfo=UTC).timestamp() for year in years.split()]
    return times, np.loadtxt(rows)


@lru_cache(maxsize=8)
def _coefficients(when: datetime) -> _Complexes:
    """g − ih by degree and order, in tesla, without Schmidt's normalisation."""
    times, rows = _models()
    coefficients = np.zeros((_DEGREE + 1,) * 2, complex)
    for row in rows:
        n, m = int(row[0]), abs(int(row[1]))
        schmidt = math.sqrt((2 if m else 1) * math.factorial(n - m) / math.factorial(n + m))
        value = np.interp(when.timestamp(), times, row[2:]) * schmidt * NT
        coefficients[n, m] += -1j * value if row[1] < 0 else value
    return coefficients


@kernel
def _evaluate(coefficients: _Complexes, positions: Floats, u: _Complexes, field: Floats) -> None:
    """Cunningham's recursion for the solid harmonics u, which has no singularity at the poles."""
    for i in range(len(positions)):
        x, y, z = la.vec(positions[i])
        k = 1 / (x * x + y * y + z * z)
        u[0, 0] = math.sqrt(k)
        for n in range(1, _DEGREE + 2):
            u[n, n] = (2 * n - 1) * k * complex(x, y) * u[n - 1, n - 1]
            for m in range(n):
                older = (n + m - 1) * u[max(n - 2, 0), m]
                u[n, m] = ((2 * n - 1) * z * u[n - 1, m] - older) * (k / (n - m))
        across, along = 0j, 0.0
        for n in range(1, _DEGREE + 1):
            across += coefficients[n, 0] * u[n + 1, 1]
            for m in range(n + 1):
                c = coefficients[n, m]
                along += (n - m + 1) * (c * u[n + 1, m]).real
                if m:
                    lower = (n - m + 2) * (n - m + 1) * (c * u[n + 1, m - 1]).conjugate()
                    across += 0.5 * (c * u[n + 1, m + 1] - lower)
        la.put(field[i], (across.real, across.imag, along))
