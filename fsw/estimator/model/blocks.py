"""The filter's states, each declared once as a block.

Indices, priors, process noise and the published calibration all follow from `BLOCKS`. A block's
Jacobian is in `dynamics` if it acts on the attitude, and in `measurements` if it acts on a sensor.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Final, Literal, NamedTuple

from starloop.bus.messages import Measures
from starloop.fsw.jit.records import Record


class Tier(IntEnum):
    """The states are sorted by tier, so a smaller filter is a leading part of a larger one."""

    BASE = 0  # every filter has these
    SCALE = 1  # from mekf9 up
    MISALIGNMENT = 2  # from mekf15 up
    CONSIDERED = 3  # declared, but not to be estimated: they only count in the covariance
    EXPLANATION = 4  # undeclared errors, with no variance until a test of the data fails
    MOTION = 5  # with no variance while a gyro gives the rate
    KNOWN = 6  # beyond every filter's covariance


# Each filter scales the process noise by a level of its own for each of these.
FIXED, ARW, RRW, SCALE_WALK, UNMODELLED, JERK = range(6)
LEVELS: Final = 6


class Topic(NamedTuple):
    """Where a block is published: the kind of message, and the fields of its mean and its σ."""

    kind: str
    mean: str
    spread: str = "sigma"


@dataclass(frozen=True)
class Block:
    """Its prior and its random walk are the entry `name` of its sensor's `errors()`."""

    name: str
    size: int
    tier: Tier
    owners: tuple[Measures, ...] = ()
    """Each sensor that measures one of these has the block. With none, the body has it."""
    axes: Literal["body", "sensor"] | None = None
    """If it is a vector, its axes."""
    level: int = FIXED
    always: bool = False
    """It takes states even if its prior has no uncertainty."""
    topic: Topic | None = None


_GYRO: Final[tuple[Measures, ...]] = ("rate",)
_VECTOR: Final[tuple[Measures, ...]] = ("vector",)
_AIDING: Final[tuple[Measures, ...]] = ("attitude", "direction", "vector", "cosine")


def _of_gyro(name: str, size: int, tier: Tier, level: int = FIXED) -> Block:
    topic = Topic("gyro_calibration", name, f"{name}_sigma")
    return Block(name, size, tier, _GYRO, "sensor" if name == "bias" else None, level, True, topic)


BLOCKS: Final = (
    # The true attitude is turned(q, this). Its estimate is moved into q at once, so it stays 0.
    Block("attitude", 3, Tier.BASE, axes="body", always=True),
    _of_gyro("bias", 3, Tier.BASE, RRW),
    _of_gyro("scale", 3, Tier.SCALE, SCALE_WALK),
    _of_gyro("misalignment", 6, Tier.MISALIGNMENT),
    Block("theta", 3, Tier.BASE, _AIDING, "body", topic=Topic("alignment", "theta", "cov")),
    Block("bias", 3, Tier.BASE, _VECTOR, "sensor", topic=Topic("mag_bias", "bias")),
    Block("scale", 3, Tier.BASE, _VECTOR, topic=Topic("scale", "scale")),
    Block("clock_offset", 1, Tier.BASE, _GYRO + _AIDING, topic=Topic("clock_offset", "offset")),
    # One for each of a sensor's Gauss-Markov terms, next to each other. A gyro's are a part of its
    # bias, which follows each change of theirs.
    Block("correlated", 3, Tier.BASE, _GYRO + _AIDING),
    # What the scenario may have left out: a turn of the mount, a clock offset, a vector's bias,
    # a Gauss-Markov error in units of the white noise, and errors of the rate in body axes.
    Block("undeclared_mount", 3, Tier.EXPLANATION, _AIDING, "body", always=True),
    Block("undeclared_clock", 1, Tier.EXPLANATION, _AIDING, always=True),
    Block("undeclared_bias", 3, Tier.EXPLANATION, _VECTOR, "sensor", always=True),
    Block("undeclared_correlated", 3, Tier.EXPLANATION, _AIDING, level=UNMODELLED, always=True),
    Block("undeclared_drift", 3, Tier.EXPLANATION, axes="body", always=True),
    Block("undeclared_gain", 9, Tier.EXPLANATION, always=True),
    Block("rate", 3, Tier.MOTION, axes="body", always=True),
    Block("acceleration", 3, Tier.MOTION, axes="body", level=JERK, always=True),
)


class SensorBlocks(Record):
    """The first state of each block of a sensor, by the block's name.

    0 means that there is no such block. The first three states are always 0, so it then reads as
    no error.
    """

    bias: int
    scale: int
    misalignment: int
    theta: int
    clock_offset: int
    correlated: int
    undeclared_mount: int
    undeclared_clock: int
    undeclared_bias: int
    undeclared_correlated: int


class BodyBlocks(Record):
    """The same for the blocks that belong to no sensor."""

    attitude: int
    undeclared_drift: int
    undeclared_gain: int
    rate: int
    acceleration: int
