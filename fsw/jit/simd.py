"""Eight floats as one SIMD value, for the row operations of the filters.

A filter's size is known only at run time, and there LLVM's own vectoriser costs more than it
saves on rows this short. Rows are padded to a multiple of WIDTH. The compiler replaces each
function of lanes by vector instructions.
"""

from typing import Final, NewType

import numpy as np

from starloop.bus.batch import Floats

WIDTH: Final = 8
Lanes = NewType("Lanes", Floats)


def padded(size: int) -> int:
    return -(-size // WIDTH) * WIDTH


def load(matrix: Floats, row: int, column: int) -> Lanes:
    return Lanes(_piece(matrix, row, column).copy())


def store(matrix: Floats, row: int, column: int, lanes: Lanes) -> None:
    _piece(matrix, row, column)[:] = lanes


def splat(value: float) -> Lanes:
    return Lanes(np.full(WIDTH, value))


def scaled(factor: float, lanes: Lanes) -> Lanes:
    return Lanes(factor * lanes)


def plus_scaled(total: Lanes, factor: float, lanes: Lanes) -> Lanes:
    return Lanes(total + factor * lanes)


def _piece(matrix: Floats, row: int, column: int) -> Floats:
    if row < 0 or not 0 <= column <= matrix.shape[1] - WIDTH:
        raise IndexError(f"{WIDTH} floats from [{row}, {column}] do not lie within {matrix.shape}")
    return matrix[row, column : column + WIDTH]
