"""The gyro: a sensor of the body rate."""

import math
from typing import Annotated, ClassVar, Final, Self

import numpy as np
from pydantic import Field, model_validator

from starloop.bus.batch import Floats
from starloop.bus.messages import Measures
from starloop.fsw.devices.file_form import FileForm
from starloop.fsw.devices.registry import register
from starloop.fsw.devices.sensor import Prior, Sensor, SizeKey
from starloop.fsw.keys import (
    ZERO,
    Direction,
    NonNegative,
    OffDiagonal,
    PerAxis,
    Positive,
    RateHz,
    SigmaPerAxis,
)
from starloop.fsw.units import DEG, DEG_PER_H, DEG_PER_SQRT_H, PPM, URAD

# Files hold a gyro as rates, as increments, or as accumulated angles.
RATE_WORDS: Final = "w ω om omega rate rates angvel velocity vel speed"
INCREMENT_WORDS: Final = "d δ delta dtheta dangle dang inc incr increment increments"
TOTAL_WORDS: Final = "accumulated accum cumulative cum total integrated counter"
COUNT_WORDS: Final = "count counts cnt cts"
ANGLE_WORDS: Final = f"angle angles theta θ {INCREMENT_WORDS} {TOTAL_WORDS}"
_FILES: Final = FileForm(
    "three axes of a gyro",
    f"g gyr gyro gyroscope imu iru angular ch channel {RATE_WORDS} {ANGLE_WORDS} {COUNT_WORDS}",
    sensor_names="gyr gyroscope imu iru fog rlg",
    units=("deg/s", "deg/h", "urad", "counts"),
)

MAX_CHANNELS: Final = 16
# Keys that state one quantity in two units. A table has one of them, so `--set` drops the other.
ARW_KEYS: Final = ("arw_rad_per_sqrt_s", "arw_deg_per_sqrt_h")
_SHORTEST_FLICKER_S, _LONGEST_FLICKER_S = 0.1, 1e4


@register
class Gyro(Sensor):
    """`type = "gyro"`. The emulator draws its errors from the estimator's prior."""

    measures: ClassVar[Measures] = "rate"
    own_faults: ClassVar[tuple[str, ...]] = ("scale_step", "saturation")
    offset_key: ClassVar[SizeKey] = SizeKey("size_deg_per_h", DEG_PER_H, "Size, deg/h")
    limit_key: ClassVar[SizeKey] = SizeKey("limit_deg_per_s", DEG, "Limit, deg/s")
    apid: ClassVar[int] = 0x040
    file_form: ClassVar[FileForm] = _FILES

    type: str = "gyro"
    rate_hz: RateHz = 100.0
    """Samples per second."""
    arw_rad_per_sqrt_s: SigmaPerAxis = (3e-6,) * 3
    """Angle random walk."""
    arw_deg_per_sqrt_h: Annotated[SigmaPerAxis | None, Field(exclude=True)] = None
    """Angle random walk (ARW) as data sheets give it, in place of `arw_rad_per_sqrt_s`."""
    bias_instability_deg_per_h: SigmaPerAxis = ZERO
    """The flat floor of the Allan deviation, as read off the curve: not divided by 0.664."""
    rrw_rad_per_s_sqrt_s: SigmaPerAxis = (3e-9,) * 3
    """Rate random walk: how the bias wanders."""
    scale_walk_ppm_per_sqrt_s: SigmaPerAxis = ZERO
    """How the scale factors wander."""
    misalignment_walk_urad_per_sqrt_s: NonNegative = 0.0
    """How the misalignments wander."""
    bias_deg_per_h: PerAxis = ZERO
    """The known bias: the mean of the prior."""
    bias_sigma_deg_per_h: SigmaPerAxis = (1.0,) * 3
    """Uncertainty (1σ) of the bias at the start: its turn-on repeatability."""
    scale_ppm: PerAxis = ZERO
    """The known scale-factor errors."""
    scale_sigma_ppm: SigmaPerAxis = ZERO
    """Uncertainty (1σ) of the scale factors."""
    misalignment_urad: OffDiagonal = (0.0,) * 6
    """The known off-diagonal terms of the gyro matrix: xy, xz, yz, yx, zx, zy."""
    misalignment_sigma_urad: SigmaPerAxis = ZERO
    """Uncertainty (1σ) of the misalignments, by sensing axis."""
    true_bias_deg_per_h: PerAxis | None = None
    """The emulator's bias at the start, in place of a draw."""
    true_scale_ppm: PerAxis | None = None
    """The emulator's scale-factor errors, in place of a draw."""
    true_misalignment_urad: OffDiagonal | None = None
    """The emulator's off-diagonal terms, in place of a draw."""
    quantisation_urad: NonNegative = 0.0
    """Angle of one count; the remainder carries over. 0: none."""
    saturation_deg_per_s: Positive | None = None
    """The largest rate that an axis reports."""
    channel_axes: (
        Annotated[list[Direction], Field(min_length=4, max_length=MAX_CHANNELS)] | None
    ) = None
    """The input axis of each of four or more redundant channels, in the gyro's axes."""

    @property
    def channel_matrix(self) -> Floats:
        """A unit row for each redundant channel."""
        axes = np.array(self.channel_axes or [], dtype=float).reshape(-1, 3)
        rows: Floats = axes / np.linalg.norm(axes, axis=1, keepdims=True)
        return rows

    def errors(self) -> dict[str, Prior]:
        bias = self.bias_deg_per_h, self.bias_sigma_deg_per_h, self.true_bias_deg_per_h
        scale = self.scale_ppm, self.scale_sigma_ppm, self.true_scale_ppm
        scale_walk = tuple(walk * PPM for walk in self.scale_walk_ppm_per_sqrt_s)
        sigma = tuple(np.repeat(self.misalignment_sigma_urad, 2).tolist())
        misalignment = self.misalignment_urad, sigma, self.true_misalignment_urad
        return super().errors() | {
            "bias": Prior(*bias, DEG_PER_H, self.rrw_rad_per_s_sqrt_s),
            "scale": Prior(*scale, PPM, scale_walk),
            "misalignment": Prior(
                *misalignment, URAD, self.misalignment_walk_urad_per_sqrt_s * URAD
            ),
        }

    def gauss_markov_terms(self) -> list[tuple[Floats, float]]:
        """Bias instability: a term a decade, from where it nears the angle random walk.

        Terms of the variance σ² have the spectrum σ² / (f ln 10), whose Allan variance is flat at
        2 ln 2 σ² / ln 10.
        """
        floor = np.array(self.bias_instability_deg_per_h) * DEG_PER_H
        if not floor.any():
            return []
        crossing_s = min(np.array(self.arw_rad_per_sqrt_s)[floor > 0] / floor[floor > 0]) ** 2
        taus = [max(float(crossing_s) / 3, 2 / self.rate_hz, _SHORTEST_FLICKER_S)]
        while taus[-1] < _LONGEST_FLICKER_S:
            taus.append(10 * taus[-1])
        return [(floor * math.sqrt(math.log(10) / math.log(4)), tau) for tau in taus]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.arw_deg_per_sqrt_h is not None:
            if self.model_fields_set.issuperset(ARW_KEYS):
                raise ValueError(f"give either {' or '.join(ARW_KEYS)}, and not both")
            in_si = tuple(arw * DEG_PER_SQRT_H for arw in self.arw_deg_per_sqrt_h)
            vars(self)["arw_rad_per_sqrt_s"] = in_si  # the table is frozen
        if self.channel_axes and np.linalg.matrix_rank(self.channel_matrix, 1e-3) < 3:
            raise ValueError("channel_axes lie in one plane, so they do not give all three axes")
        return self
