"""What every filter of a run shares: its sensors, priors and process noise, as records."""

from typing import Final

from starloop.fsw.estimator.model.blocks import BODY_AT, SENSOR_AT
from starloop.fsw.jit import record_type
from starloop.fsw.jit.block import span

# The general kinds of measurement, in the order of their numbers.
KINDS: Final = ("attitude", "direction", "vector", "cosine", "rate")
QUATERNION, DIRECTION, VECTOR, COSINE, GYRO = range(len(KINDS))

SENSOR: Final = record_type(
    kind=int,
    at=SENSOR_AT,
    correlated=int,  # how many Gauss-Markov terms it has
    gyro=int,  # its place among the gyros in use, or -1
    mount=(float, 4),
    axes=(float, 9),  # the mount as a matrix
    white=(float, 3),  # a gyro's angle and rate random walks, squared
    bias_walk=(float, 3),
    align_variance=float,  # the priors of its errors, each summed over the axes
    bias_variance=float,
    scale_variance=float,
)

MEASUREMENT: Final = record_type(
    kind=int,
    value=(float, 4),  # a quaternion, a vector in sensor axes, or a cosine
    ref=(float, 3),
    cov=(float, 9),  # in rad², sensor axes
)

# A Jacobian has three rows, of which few columns are not zero. This is one such column.
_TERM: Final = record_type(at=int, column=(float, 3))
_WALK: Final = record_type(at=int, level=int, density=float)
# `part_of` is the first state of a block that includes this one, or 0.
_GAUSS_MARKOV: Final = record_type(at=int, part_of=int, level=int, tau=float, variance=(float, 3))
_VECTOR_BLOCK: Final = record_type(at=int, axes=(float, 9))

# Its lists of states are in the order of the states.
MODEL: Final = record_type(
    at=BODY_AT,
    sensors=span(SENSOR),
    gyros=span(int),  # the number of each gyro in use
    prior=span(float),
    prior_variance=span(float),
    walks=span(_WALK),
    gauss_markovs=span(_GAUSS_MARKOV),
    vectors=span(_VECTOR_BLOCK),
    terms=span(_TERM),  # the Jacobian in hand, beyond the attitude's own columns
    n_terms=int,
    rate_jitter=(float, 3),  # the part of the rate that the Jacobian on a clock offset leaves out
)
