"""A star tracker that solves no attitude, and reports one star at a time."""

from dataclasses import replace
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from starloop.bus import messages
from starloop.bus.batch import Floats
from starloop.fsw.devices.file_form import FileForm
from starloop.fsw.devices.kinds import DirectionSensor, Environment
from starloop.fsw.devices.registry import register
from starloop.fsw.devices.tracker import StarCamera
from starloop.fsw.keys import RateHz


@register
class Star(StarCamera, DirectionSensor):
    """`type = "star"`: a tracker that gives one star at a time, each of the brightest in turn."""

    apid: ClassVar[int] = 0x0C0
    file_form: ClassVar[FileForm] = FileForm("three axes of a star", "obs", extras=("star_id",))

    type: str = "star"
    rate_hz: RateHz = 1.0
    """Samples per second."""
    max_stars: Annotated[int, Field(ge=1, le=200)] = 5
    """It takes turns among this many of the brightest stars."""

    @classmethod
    def message(cls) -> messages.Kind:
        valid, obs, ref, arrival = super().message().own_fields
        star_id = messages.whole("star_id", "Hipparcos number", optional=True)
        return replace(
            super().message(),
            meaning="One star, from a tracker that solves no attitude",
            own_fields=(valid, obs, replace(ref, optional=False), arrival, star_id),
        )

    def reference(self, environment: Environment) -> Floats:
        """Only the message can say which star it was."""
        return np.full((len(environment.t), 3), np.nan)
