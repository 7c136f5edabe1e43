"""The numbers for outcomes, commands and events, in the kernel and in the C interface."""

from typing import Final

from starloop.bus.messages import FUSION_REASONS

# The outcome of a measurement.
(
    FUSED, STARTED, INVALID, OUTLIER, TASTE, STUCK, LATE, EARLY, DUPLICATE, DISABLED, COVARIANCE,
    WAITING,
) = range(len(FUSION_REASONS))  # fmt: skip
# In place of a sensor's number.
COMMAND: Final = -1
ENABLE, DISABLE, RESET = range(3)
# Why the filter had to start.
FIRST, COMMANDED, CONTRADICTED, UNCERTAIN, GYRO_GAP, DIVERGED = range(6)
# What keeps it from starting.
NO_SAMPLES, ONE_DIRECTION, GYRO_DRIFT, SENSOR_ERRORS, DIRECTIONS_DISAGREE = range(5)
# Events. All but the last four are alarms, which RECOVERED clears.
(
    IS_STALE, IS_STUCK, IS_REJECTED, IS_INVALID, IS_SATURATED, IS_ISOLATED, IS_LOST,
    IS_INCONSISTENT, RECOVERED, HAS_STARTED, IS_WAITING, IS_ANOMALOUS,
) = range(12)  # fmt: skip
