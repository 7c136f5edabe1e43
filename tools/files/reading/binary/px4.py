"""What the fields of PX4's messages mean. The autopilot's message definitions state it."""

from typing import Final

from starloop.tools.files.reading.arrays import NO_MEANING, Meaning

FRAME: Final = "NED"

_RATE: Final = "angular rate [rad/s]"
_FIELD: Final = "magnetic field [G]"
# Hamilton's quaternion from the body to NED: the numbers of a message, with the scalar first.
_ATTITUDE: Final = "q inertial to body"
_MEANINGS: Final = {
    ("sensor_combined", "gyro_rad"): Meaning(_RATE, "xyz", 4),
    ("sensor_combined", "gyro_rad_s"): Meaning(_RATE, "xyz", 4),
    ("vehicle_angular_velocity", "xyz"): Meaning(_RATE, "xyz", 3),
    ("vehicle_angular_velocity_groundtruth", "xyz"): Meaning(_RATE, "xyz", 1),
    ("vehicle_imu", "delta_angle"): Meaning("delta angle [rad]", "xyz", 1),
    ("vehicle_magnetometer", "magnetometer_ga"): Meaning(_FIELD, "xyz", 4),
    ("sensor_combined", "magnetometer_ga"): Meaning(_FIELD, "xyz", 3),
    ("vehicle_attitude", "q"): Meaning(_ATTITUDE, "wxyz", 4),
    ("vehicle_attitude_groundtruth", "q"): Meaning(_ATTITUDE, "wxyz", 3),
    **{("sensor_gyro", axis): Meaning(f"{axis} {_RATE}", (), 2) for axis in "xyz"},
    **{("sensor_mag", axis): Meaning(f"{axis} {_FIELD}", (), 2) for axis in "xyz"},
    **{
        ("vehicle_attitude", f"{axis}speed"): Meaning(f"{axis} {_RATE}", (), 1)
        for axis in ("roll", "pitch", "yaw")
    },
}


def px4_meaning(topic: str, field: str, first: float = 0) -> Meaning:
    """`first` is the field's first value: through ROS 2, PX4 gives its times as Unix times."""
    if field in ("timestamp", "timestamp_sample"):
        count = "unix" if first > 1e15 else "elapsed"
        # A time that was never set is no choice.
        return Meaning(f"{field} {count} [us]" if first or field == "timestamp" else "unset")
    if field == "q" and (topic, field) not in _MEANINGS:
        return Meaning(_ATTITUDE, "wxyz", 1)
    if field == "q_d":
        return Meaning(f"{_ATTITUDE} setpoint", "wxyz", 1)
    if "timestamp" in field or field.startswith("time_"):
        return Meaning("other")
    return _MEANINGS.get((topic, field), NO_MEANING)
