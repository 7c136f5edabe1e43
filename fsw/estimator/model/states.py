"""One filter's estimate of the states, and the terms of a Jacobian on them."""

from typing import Final, NamedTuple

from starloop.fsw.estimator.model.blocks import LEVELS
from starloop.fsw.jit import Record, record_type, routine
from starloop.fsw.jit.block import span, view
from starloop.fsw.maths import linear as la
from starloop.fsw.maths.linear import Mat, Vec

FILTER: Final = record_type(
    cov=span(float, 2),  # zero beyond the first n columns, up to a multiple of WIDTH
    rows=span(float, 2),  # H P, from `predict` to `correct`
    x=span(float),
    gyros=span(record_type(to_body=(float, 9))),  # from a reading, less its bias, to the body rate
    q=(float, 4),
    levels=(float, LEVELS),
    residual=(float, 3),
    variance=(float, 3),
    whitener=(float, 9),
    nis=float,
    n=int,
    packed_at=int,  # in a checkpoint, which has no `cov`: where `pack` has put it
)


class Linearised(NamedTuple):
    """A measurement about a filter's state. `h` is its Jacobian on the attitude error."""

    residual: Vec
    cov: Mat
    h: Mat


@routine
def value(f: Record, at: int) -> Vec:
    """The estimate of a block of three."""
    return la.vec(view(f.x), at)


@routine
def block_cov(f: Record, at: int) -> Mat:
    """The covariance of a block of three; at 0, the attitude's."""
    return block(view(f.cov), at, at)


@routine
def has(f: Record, at: int) -> bool:
    """Whether a block exists, and this filter estimates it."""
    return bool(0 < at < f.n)


@routine
def add_term(model: Record, at: int, column: Vec) -> None:
    term = view(model.terms)[model.n_terms]
    term.at = at
    la.put(term.column, column)
    model.n_terms += 1


@routine
def add_terms(model: Record, at: int, jacobian: Mat) -> None:
    """The Jacobian on a block of three."""
    columns = la.transpose(jacobian)
    add_term(model, at, columns[0])
    add_term(model, at + 1, columns[1])
    add_term(model, at + 2, columns[2])


@routine
def block(p: Record, i: int, j: int) -> Mat:
    return (
        (p[i, j], p[i, j + 1], p[i, j + 2]),
        (p[i + 1, j], p[i + 1, j + 1], p[i + 1, j + 2]),
        (p[i + 2, j], p[i + 2, j + 1], p[i + 2, j + 2]),
    )
