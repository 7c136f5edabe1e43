"""Starloop's public Python interface. Nothing else in the package is."""

from starloop.bus.errors import InputError, RunError
from starloop.fsw.devices.faults import Fault
from starloop.fsw.devices.kinds import CosineSensor, DirectionSensor, QuaternionSensor, VectorSensor
from starloop.fsw.devices.registry import register
from starloop.tools.analysis.align.estimate import Alignment, estimate_alignment
from starloop.tools.analysis.arrays import read_topic
from starloop.tools.analysis.fit.fitting import Fitted, fit_telemetry
from starloop.tools.analysis.precision.directions import direction_precision
from starloop.tools.analysis.precision.quaternions import quaternion_precision
from starloop.tools.analysis.precision.taste import star_losses, star_precision
from starloop.tools.analysis.smooth.passes import Smoothed, smooth_attitude
from starloop.tools.feeds.newest import latest
from starloop.tools.ground.samples import (
    Attitudes,
    Cosines,
    Directions,
    Fields,
    Rates,
)
from starloop.tools.images.solution import Solution
from starloop.tools.images.solve import solve_image
from starloop.tools.scripted_run import Run

__all__ = [
    "Alignment",
    "Attitudes",
    "CosineSensor",
    "Cosines",
    "DirectionSensor",
    "Directions",
    "Fault",
    "Fields",
    "Fitted",
    "InputError",
    "QuaternionSensor",
    "Rates",
    "Run",
    "RunError",
    "Smoothed",
    "Solution",
    "VectorSensor",
    "direction_precision",
    "estimate_alignment",
    "fit_telemetry",
    "latest",
    "quaternion_precision",
    "read_topic",
    "register",
    "smooth_attitude",
    "solve_image",
    "star_losses",
    "star_precision",
]
