"""What every filter of a run shares: its sensors, priors and process noise, as records."""

from typing import Final

from starloop.bus.batch import Floats
from starloop.fsw.estimator.model.blocks import BodyBlocks, SensorBlocks
from starloop.fsw.jit.records import Array, Floats3, Floats4, Floats9, Record

# The general kinds of measurement, in the order of their numbers.
KINDS: Final = ("attitude", "direction", "vector", "cosine", "rate")
QUATERNION, DIRECTION, VECTOR, COSINE, GYRO = range(len(KINDS))


class SensorModel(Record):
    kind: int
    at: SensorBlocks
    correlated: int  # how many Gauss-Markov terms it has
    gyro: int  # its place among the gyros in use, or -1
    period: float
    mount: Floats4
    axes: Floats9  # the mount as a matrix
    white: Floats3  # a gyro's angle and rate random walks, squared
    bias_walk: Floats3
    align_variance: float  # the priors of its errors, each summed over the axes
    bias_variance: float
    scale_variance: float


class Measurement(Record):
    kind: int
    value: Floats4  # a quaternion, a vector in sensor axes, or a cosine
    ref: Floats3
    cov: Floats9  # in rad², sensor axes


class Term(Record):
    """A Jacobian has three rows, of which few columns are not zero. This is one such column."""

    at: int
    column: Floats3


class RandomWalk(Record):
    at: int
    level: int
    density: float


class GaussMarkov(Record):
    at: int
    part_of: int  # the first state of a block that includes this one, or 0
    level: int
    tau: float
    variance: Floats3


class VectorBlock(Record):
    at: int
    axes: Floats9


class Model(Record):
    """Its lists of states are in the order of the states."""

    at: BodyBlocks
    sensors: Array[SensorModel]
    gyros: Array[int]  # the number of each gyro in use
    prior: Floats
    prior_variance: Floats
    walks: Array[RandomWalk]
    gauss_markovs: Array[GaussMarkov]
    vectors: Array[VectorBlock]
    terms: Array[Term]  # the current Jacobian, beyond the attitude's own columns
    n_terms: int
    rate_jitter: Floats3  # the part of the rate that the Jacobian on a clock offset leaves out
