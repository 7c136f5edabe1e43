"""One filter's estimate of the states, and the terms of a Jacobian on them."""

from typing import Annotated, NamedTuple

from starloop.bus.batch import Floats
from starloop.fsw.estimator.model.blocks import LEVELS
from starloop.fsw.estimator.model.records import Model
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array, Floats3, Floats4, Floats9, Matrix, Record
from starloop.fsw.maths import linear as la
from starloop.fsw.maths.linear import Mat, Vec


class GyroCalibration(Record):
    to_body: Floats9  # from a reading, less its bias, to the body rate


class Filter(Record):
    cov: Matrix  # zero beyond the first n columns, up to a multiple of WIDTH
    rows: Matrix  # H P, from `predict` to `correct`
    x: Floats
    gyros: Array[GyroCalibration]
    q: Floats4
    levels: Annotated[Floats, LEVELS]
    residual: Floats3
    variance: Floats3
    whitener: Floats9
    nis: float
    n: int
    packed_at: int  # in a checkpoint, which has no `cov`: where `pack` has put it


class Linearised(NamedTuple):
    """A measurement about a filter's state. `h` is its Jacobian on the attitude error."""

    residual: Vec
    cov: Mat
    h: Mat


@routine
def value(f: Filter, at: int) -> Vec:
    """The estimate of a block of three."""
    return la.vec(f.x, at)


@routine
def block_cov(f: Filter, at: int) -> Mat:
    """The covariance of a block of three; at 0, the attitude's."""
    return block(f.cov, at, at)


@routine
def has(f: Filter, at: int) -> bool:
    """Whether a block exists, and this filter estimates it."""
    return 0 < at < f.n


@routine
def add_term(model: Model, at: int, column: Vec) -> None:
    term = model.terms[model.n_terms]
    term.at = at
    la.put(term.column, column)
    model.n_terms += 1


@routine
def add_terms(model: Model, at: int, jacobian: Mat) -> None:
    """The Jacobian on a block of three."""
    columns = la.transpose(jacobian)
    add_term(model, at, columns[0])
    add_term(model, at + 1, columns[1])
    add_term(model, at + 2, columns[2])


@routine
def block(p: Floats, i: int, j: int) -> Mat:
    return (
        (p[i, j], p[i, j + 1], p[i, j + 2]),
        (p[i + 1, j], p[i + 1, j + 1], p[i + 1, j + 2]),
        (p[i + 2, j], p[i + 2, j + 1], p[i + 2, j + 2]),
    )
