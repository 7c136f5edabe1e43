"""The keys of a tracker's camera. Its model is in `devices/camera`, loaded only when used."""

from typing import Annotated, Final

from pydantic import BeforeValidator, Field

from starloop.fsw.keys import NonNegative, Positive, Table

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
