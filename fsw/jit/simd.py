"""Eight floats as one SIMD value, for the row operations of the filters.

A filter's size is known only at run time, and there LLVM's own vectoriser costs more than it
saves on rows this short. Rows are padded to a multiple of WIDTH. The compiler replaces each
function of lanes by vector instructions.
"""

from typing import Any, Final

import numpy as np

WIDTH: Final = 8
Lanes = Any


def padded(size: int) -> int:
    return -(-size // WIDTH) * WIDTH


def load(matrix: Any, row: int, column: int) -> Lanes:
    return matrix[row, column : column + WIDTH].copy()


def store(matrix: Any, row: int, column: int, lanes: Lanes) -> None:
    matrix[row, column : column + WIDTH] = lanes


def splat(value: float) -> Lanes:
    return np.full(WIDTH, value)


def scaled(factor: float, lanes: Lanes) -> Lanes:
    return factor * lanes


def plus_scaled(total: Lanes, factor: float, lanes: Lanes) -> Lanes:
    return total + factor * lanes
