"""What integrity monitoring remembers. All of it goes back in time with the estimate."""

from typing import Final

from starloop.fsw.jit import record_type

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

# Fading statistics of one sensor's whitened innovations.
TESTS: Final = record_type(
    means=(float, (len(HORIZONS), 3)),
    along_rate=float,  # their product with the change of the rate, and its variance
    along_rate_variance=float,
    excess=float,  # of the NIS per degree of freedom over 1
    lagged=float,  # the product with the innovation before
    last=(float, 3),
    jacobian=(float, 9),  # of the last, on the attitude
    suspicion=(float, 3),  # a mean that is unlikely, but no alarm yet, as a turn of the body
)
# A sensor's standing with the filter.
WATCH: Final = record_type(
    tests=TESTS,
    # The body's rate as read at its last measurement, and by how much it had been changing. How it
    # differs from the mean of a few dozen before, and the part of that which came in steps.
    rate=(float, 3),
    step=float,
    change=(float, 3),
    stepped=(float, 3),
    corrected_rate=(float, 3),  # the same after what has been learnt of the gyro's errors
    corrected_change=(float, 3),
    cov=(float, 9),  # of its last measurement, body axes
    noise=float,  # the logarithm of the factor on its variance
    heard_t=float,
    fused_t=float,
    steered=float,  # `INTEGRITY.steered` when it was last fused
    confirmations=int,  # how often it has been fused since the start
    isolated=bool,
    outvoted=bool,
    # Its current run of rejections.
    rejections=int,
    since=float,
    agreeing=int,  # how many of them in a row told the same story
    abrupt=bool,  # the first of them was far beyond the gate
    contradicted=bool,  # a measurement that rules out its claim has been fused
    seen=(float, 3),  # inertial axes; for an attitude, the turn that it asks for
    ref=(float, 3),
    first_offset=(float, 3),
    value=(float, 4),
    residual=(float, 3),  # sensor axes
    first_residual=(float, 3),
    whitened=(float, 3),
    claim_cov=(float, 9),  # inertial axes
)
# A gyro, or one of a gyro's redundant channels, which the others could do without.
UNIT: Final = record_type(
    gyro=int,
    channel=int,  # -1 for the whole gyro
    lever=(float, 3),  # what leaving the channel out takes off the rate, per rad/s of its residual
    noise=float,  # the angle random walk of that residual
    isolated=bool,
    isolated_t=float,  # when it last disagreed
    change=(float, 3),  # what leaving it out would add to the body rate; and that, smoothed
    mean_change=(float, 3),
    # During a dispute: what leaving it out would have added to the attitude, and its odds.
    suspected=bool,
    offset=(float, 3),
    log_odds=float,
    # A gyro's integrals over the current epoch of cross-calibration.
    angle=(float, 3),
    steady_angle=(float, 3),
    speed_up=(float, 3),
    steady_speed_up=(float, 3),
)
FINDING: Final = record_type(sensor=int, other=int, size=float, streak=int)
INTEGRITY: Final = record_type(
    steered=float,  # the sum of all corrections of the attitude
    confirmations=int,
    # While the data contradicts the scenario.
    contradicted=bool,
    anomalies=int,
    trigger=int,  # the sensor whose test failed last
    quiet=int,  # its measurements since then
    age=int,  # and since the first failure
    open=int,  # a bit for each cause
    named=int,
    opened=(float, WITH_STATES),  # the variance that each cause's states were given
    findings=(FINDING, (CAUSES,)),
    gyro_turn=float,  # the most by which the gain has been seen to turn the rate
    mean_weights=(float, 3),
    gyro_noise=float,  # the levels of the two filters that try more noise
    correlated=float,
    agility=float,  # with no gyro, the logarithm of the factor on the jerk levels
    # A jump of a lone sensor, which may be its own or the body's.
    jump=(float, 4),
    jump_until=float,
    # While gyros or channels disagree.
    disputed=bool,
    disputed_t=float,
    discord_t=float,
    favourite=int,  # the unit that is left out meanwhile, or -1
    last_rate=(float, 3),
    epoch_s=float,
    epoch_gyros=int,  # a bit for each gyro that has covered the epoch
)
