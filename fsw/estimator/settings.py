"""The scenario's settings for the estimator as a whole. No kernel changes them."""

from typing import Annotated

from starloop.bus.batch import Floats
from starloop.fsw.jit.records import Array, Floats4, Record


class Settings(Record):
    rate_hz: float
    status_ticks: int
    max_delay: float
    window: float  # how far back the timeline reaches, not counting a gyro sample's own length
    max_window: float
    lost_after: float
    valid_variance: float
    lost_variance: float
    quantum_variance: float
    limits: Floats  # of the gate on a measurement's NIS, by degrees of freedom
    test_limits: Floats4  # the same for the tests of the innovations
    test_sigmas: float  # the limit of those tests for a normal distribution
    top_jerk: float  # with no gyro: of the most agile filter, in rad/s^2.5
    unknown_rate: float
    count: int  # the filters of `estimator.kind`; those with their guard; and the states of each
    running: int
    sizes: Annotated[Array[int], 4]
    switches: bool
    mixes_states: bool
    mean_stay: float  # 0: `transition` is fixed, and applies once a measurement
    transition: Annotated[Floats, 3, 3]
