"""How files hold a gyro: as rates, as increments, or as accumulated angles."""

from typing import Final

from starloop.fsw.devices.file_form import FileForm

RATE_WORDS: Final = "w ω om omega rate rates angvel velocity vel speed"
INCREMENT_WORDS: Final = "d δ delta dtheta dangle dang inc incr increment increments"
TOTAL_WORDS: Final = "accumulated accum cumulative cum total integrated counter"
COUNT_WORDS: Final = "count counts cnt cts"
ANGLE_WORDS: Final = f"angle angles theta θ {INCREMENT_WORDS} {TOTAL_WORDS}"

GYRO_FILES: Final = FileForm(
    "three axes of a gyro",
    f"g gyr gyro gyroscope imu iru angular ch channel {RATE_WORDS} {ANGLE_WORDS} {COUNT_WORDS}",
    sensor_names="gyr gyroscope imu iru fog rlg",
    units=("deg/s", "deg/h", "urad", "counts"),
)
