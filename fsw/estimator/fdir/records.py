"""What integrity monitoring remembers. All of it goes back in time with the estimate."""

from typing import Annotated, Final

from starloop.bus.batch import Floats
from starloop.fsw.jit.records import Array, Floats3, Floats4, Floats9, Record

# Why the data may contradict the scenario. The first five have states, and the next three have
# noise levels.
(
    MOUNT, CLOCK, VECTOR_BIAS, DRIFT, GAIN, CORRELATED, GYRO_NOISE, SENSOR_NOISE, GYRO_AXES, JUMP,
    GYROS_DISAGREE, OUTVOTED, UNCLEAR,
) = range(13)  # fmt: skip
WITH_STATES: Final = GAIN + 1
CAUSES: Final = UNCLEAR + 1
# The running means of the innovations remember so many samples.
HORIZONS: Final = (8.0, 64.0, 512.0)


class Tests(Record):
    """Fading statistics of one sensor's whitened innovations."""

    means: Annotated[Floats, len(HORIZONS), 3]
    along_rate: float  # their product with the change of the rate, and its variance
    along_rate_variance: float
    excess: float  # of the NIS per degree of freedom over 1
    lagged: float  # the product with the innovation before
    last: Floats3
    jacobian: Floats9  # of the last, on the attitude
    suspicion: Floats3  # a mean that is unlikely, but no alarm yet, as a turn of the body


class Watch(Record):
    """A sensor's standing with the filter."""

    tests: Tests
    # The body's rate as read at its last measurement, and by how much it had been changing. How it
    # differs from the mean of a few dozen before, and the part of that which came in steps.
    rate: Floats3
    step: float
    change: Floats3
    stepped: Floats3
    corrected_rate: Floats3  # the same after what has been learnt of the gyro's errors
    corrected_change: Floats3
    cov: Floats9  # of its last measurement, body axes
    noise: float  # the logarithm of the factor on its variance
    heard_t: float
    fused_t: float
    steered: float  # `Integrity.steered` when it was last fused
    confirmations: int  # how often it has been fused since the start
    isolated: bool
    outvoted: bool
    # Its current run of rejections.
    rejections: int
    since: float
    agreeing: int  # how many of them in a row told the same story
    abrupt: bool  # the first of them was far beyond the gate
    contradicted: bool  # a measurement that rules out its claim has been fused
    seen: Floats3  # inertial axes; for an attitude, the turn that it asks for
    ref: Floats3
    first_offset: Floats3
    value: Floats4
    residual: Floats3  # sensor axes
    first_residual: Floats3
    whitened: Floats3
    claim_cov: Floats9  # inertial axes


class Unit(Record):
    """A gyro, or one of a gyro's redundant channels, which the others could do without."""

    gyro: int
    channel: int  # -1 for the whole gyro
    lever: Floats3  # what leaving the channel out takes off the rate, per rad/s of its residual
    noise: float  # the angle random walk of that residual
    isolated: bool
    isolated_t: float  # when it last disagreed
    change: Floats3  # what leaving it out would add to the body rate; and that, smoothed
    mean_change: Floats3
    # During a dispute: what leaving it out would have added to the attitude, and its odds.
    suspected: bool
    offset: Floats3
    log_odds: float
    # A gyro's integrals over the current epoch of cross-calibration.
    angle: Floats3
    steady_angle: Floats3
    speed_up: Floats3
    steady_speed_up: Floats3


class Finding(Record):
    sensor: int
    other: int
    size: float
    streak: int


class Integrity(Record):
    steered: float  # the sum of all corrections of the attitude
    confirmations: int
    # While the data contradicts the scenario.
    contradicted: bool
    anomalies: int
    trigger: int  # the sensor whose test failed last
    quiet: int  # its measurements since then
    age: int  # and since the first failure
    open: int  # a bit for each cause
    named: int
    opened: Annotated[Floats, WITH_STATES]  # the variance that each cause's states were given
    findings: Annotated[Array[Finding], CAUSES]
    gyro_turn: float  # the most by which the gain has been seen to turn the rate
    mean_weights: Floats3
    gyro_noise: float  # the levels of the two filters that try more noise
    correlated: float
    agility: float  # with no gyro, the logarithm of the factor on the jerk levels
    # A jump of a lone sensor, which may be its own or the body's.
    jump: Floats4
    jump_until: float
    # While gyros or channels disagree.
    disputed: bool
    disputed_t: float
    discord_t: float
    favourite: int  # the unit that is left out meanwhile, or -1
    last_rate: Floats3
    epoch_s: float
    epoch_gyros: int  # a bit for each gyro that has covered the epoch
