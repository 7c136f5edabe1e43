"""The star tracker, which solves each frame for its attitude."""

from dataclasses import replace
from typing import Annotated, ClassVar, Final, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from starloop.bus import messages
from starloop.fsw.devices.file_form import FileForm
from starloop.fsw.devices.kinds import AttitudeSensor, QuaternionSensor
from starloop.fsw.devices.registry import register
from starloop.fsw.keys import NonNegative, Positive, Table
from starloop.fsw.units import ARCSEC

Angle = Annotated[float, Field(ge=0, le=180)]
FRAME_REASONS = (
    "ok", "sun", "earth", "rate", "few_stars", "geometry", "taste", "blinded", "no_pattern",
)  # fmt: skip

_OF_STARS = (
    "sigma_arcsec", "fov_deg", "magnitude_limit", "double_separation_arcsec", "vendor_sigma_arcsec",
    "max_stars", "min_stars", "taste_false_alarm",
)  # fmt: skip
Side = Annotated[int, Field(ge=128, le=4096)]
Distortion = Annotated[float, Field(ge=-0.2, le=0.2)]
_USUAL_EXPOSURE_S: Final = 0.1
# The greatest probability that an accepted identification of an image is chance.
FALSE_MATCH: Final = 1e-6


def _pair(value: object) -> object:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("must be [width, height]")
    return tuple(value)


class Camera(Table):
    """`[sensors.NAME.camera]`: the tracker works from pixels, with `fov_deg` across the width."""

    pixels: Annotated[tuple[Side, ...], BeforeValidator(_pair)] = (1024, 1024)
    """Width and height."""
    psf_sigma_px: Annotated[float, Field(ge=0.3, le=4)] = 1.0
    """The 1σ of the Gaussian point-spread function."""
    exposure_s: Annotated[float, Field(gt=0, le=60)] | None = None
    """By default 0.1, or the period if that is shorter. The time tag is at its middle."""
    zero_magnitude_e_per_s: Positive = 2e6
    """The electrons from a star of magnitude 0. The default suits an aperture of 15 mm."""
    read_noise_e: NonNegative = 10.0
    """Read noise, 1σ."""
    dark_e_per_s: NonNegative = 100.0
    """Dark current and sky background in each pixel."""
    full_well_e: Positive = 20_000.0
    """A pixel saturates at this."""
    bits: Annotated[int, Field(ge=8, le=16)] = 12
    """Of the converter, whose range is the full well."""
    hot_pixels: Annotated[int, Field(ge=0, le=100_000)] = 100
    """How many pixels are hot. They stay in place."""
    hot_pixel_e_per_s: NonNegative = 10_000.0
    """Their mean dark current; it is exponentially distributed."""
    false_stars: Annotated[float, Field(ge=0, le=1000)] = 0.5
    """The mean number in a frame, at new places each time, of magnitude 2 to 6."""
    distortion: Distortion = 0.0
    """Radial distortion k1 as calibrated; 0.01 draws the corners in by 1% (barrel)."""
    true_distortion: Distortion | None = None
    """The lens's own, if the calibration is wrong."""
    preview_hz: NonNegative = 1.0
    """The rate of the topic `frame/NAME`; 0 for none."""

    def exposure_at(self, rate_hz: float) -> float:
        return self.exposure_s or min(_USUAL_EXPOSURE_S, 1 / rate_hz)


class StarCamera(AttitudeSensor):
    """Keys of `tracker` and `star` sensors, which look along their +z."""

    own_faults: ClassVar[tuple[str, ...]] = ("blinding", "misidentified_star")
    sees_stars: ClassVar[bool] = True

    sigma_arcsec: Positive = 3.0
    """True noise per star and axis."""
    fov_deg: Annotated[float, Field(gt=0, le=180)] = 20.0
    """Full angle of the conical field of view."""
    magnitude_limit: Annotated[float, Field(ge=-2, le=15)] = 6.0
    """The faintest Hipparcos magnitude seen."""
    double_separation_arcsec: Annotated[float, Field(ge=0, le=3600)] = 120.0
    """Stars with a neighbour this close, at most 2 magnitudes fainter, are left out."""
    sun_exclusion_deg: Angle | None = None
    """Blind with the Sun this near the boresight. By default 30 with an `[orbit]`, else never."""
    earth_exclusion_deg: Angle | None = None
    """Blind with the Earth's limb this near. By default 20 with an `[orbit]`, else never."""
    max_rate_deg_per_s: Positive = 5.0
    """Blind above this body rate."""


@register
class Tracker(StarCamera, QuaternionSensor):
    """`type = "tracker"`: solves each frame for its attitude."""

    apid: ClassVar[int] = 0x080
    file_form: ClassVar[FileForm] = replace(
        QuaternionSensor.file_form,
        sensor_names="st str startracker",
        # Not sigma: without a unit in its name, another tool's could be in any.
        extras=("n_stars", "taste", "inv_cov", "star_ids", "star_obs", "star_ref"),
    )

    type: str = "tracker"
    output: Literal["full", "quaternion"] = "full"
    """`full`: stars, with `sigma_arcsec`. `quaternion`: only `q`, with `attitude_sigma_arcsec`."""
    aberration: bool = False
    """True: its attitude is not corrected for stellar aberration, which is up to 26″."""
    vendor_sigma_arcsec: Positive | None = None
    """The noise that the tracker assumes; by default `sigma_arcsec`."""
    max_stars: Annotated[int, Field(ge=1, le=200)] = 10
    """It uses this many of the brightest stars."""
    min_stars: Annotated[int, Field(ge=2, le=200)] = 2
    """Fewer stars give an invalid frame."""
    taste_false_alarm: Annotated[float, Field(ge=0, lt=1)] = 1e-4
    """Chance that a good frame fails the TASTE test. 0: no test."""
    camera: Camera | None = None

    @model_validator(mode="after")
    def _check_camera(self) -> Self:
        if self.camera and self.output != "full":
            raise ValueError('a tracker with a camera has output = "full"')
        if self.camera and not 5 <= self.fov_deg <= 60:
            raise ValueError("with a camera, fov_deg must be from 5 to 60")
        if self.camera and self.camera.exposure_at(self.rate_hz) * self.rate_hz > 1 + 1e-9:
            raise ValueError("camera.exposure_s is longer than the time between frames")
        return self

    @classmethod
    def message(cls) -> messages.Kind:
        real, whole, some = messages.real, messages.whole, {"optional": True, "variable": True}
        return messages.sensor_kind(
            cls.label(),
            cls.measures,
            meaning="A star-tracker frame",
            fields=(
                whole("n_stars", "Stars used in the solution", optional=True),
                real(
                    "taste",
                    "",
                    "Twice the Wahba loss: χ² with 2N−3 degrees of freedom",
                    optional=True,
                ),
                real("sigma", "rad", "The vendor's 1σ per axis for every star", optional=True),
                messages.INVERSE_COVARIANCE,
                whole("star_ids", "Hipparcos numbers (N)", **some),
                real("star_obs", "", "Star directions, sensor axes (3N)", (), **some),
                real("star_ref", "", "Star directions, inertial (3N)", (), **some),
                messages.Field(
                    "reason", "text", "", "Why it is invalid", optional=True, choices=FRAME_REASONS
                ),
                messages.ARRIVAL,
                real(
                    "velocity",
                    "m/s",
                    "With `aberration`: from the solar system's barycentre, inertial axes",
                    messages.XYZ,
                    optional=True,
                    in_packets=False,
                ),
            ),
        )

    @property
    def noise(self) -> float:
        """Per star, as the tracker assumes it."""
        return (self.vendor_sigma_arcsec or self.sigma_arcsec) * ARCSEC

    @property
    def is_aberrated(self) -> bool:
        return self.aberration

    @property
    def weights_stars(self) -> bool:
        return bool(self.camera) and not self.vendor_sigma_arcsec

    def idle_keys(self) -> dict[str, str]:
        if self.output == "quaternion":
            return self._changed(_OF_STARS, 'output = "full"')
        idle = self._changed(["attitude_sigma_arcsec"], 'output = "quaternion"')
        return idle | self._changed(["sigma_arcsec"] if self.camera else [], "no camera")

    def can_have(self, fault_kind: str) -> bool:
        has_stars = self.output == "full" or fault_kind != "misidentified_star"
        return has_stars and super().can_have(fault_kind)
