"""A plug-in: an Earth horizon sensor, and an error model for it.

starloop simulate docs/examples/horizon.toml --plugin docs/examples/horizon.py
"""

import numpy as np
from pydantic import Field

from starloop.tools.api import DirectionSensor, Fault, register

ARCSEC = np.radians(1 / 3600)


@register
class Horizon(DirectionSensor):
    """Finds the centre of the Earth's infrared disc, by day and night. It looks along its +z."""

    # The name in scenarios, and of the topics: horizon/NAME.
    type: str = "horizon"
    # Its own keys, and new defaults for those that it inherits.
    rate_hz: float = Field(1.0, gt=0, le=100)
    sigma_arcsec: float = Field(180.0, gt=0)
    max_tilt_deg: float = Field(30.0, gt=0, le=180)

    def reference(self, environment):
        """What it observes, in inertial axes: a row for each time in `environment.t`."""
        return -environment.position

    def visible(self, environment, value):
        """`value` is that direction in sensor axes. Too much tilt takes the limb out of view."""
        return value[:, 2] > np.cos(np.radians(self.max_tilt_deg))


@register
class Radiance(Fault):
    """The limb's radiance changes with latitude, which tilts the horizon twice an orbit."""

    kind: str = "radiance"
    amplitude_arcsec: float = 200.0
    period_s: float = Field(2870.0, gt=0)

    def fits(self, sensor):
        return isinstance(sensor, Horizon)

    def apply(self, sensor, t, errors):
        """`errors` has a row for each time. Its `offset` is a turn about the sensor's axes."""
        tilt = self.amplitude_arcsec * ARCSEC * np.sin(2 * np.pi * t / self.period_s)
        errors["offset"][:, 1] += tilt
