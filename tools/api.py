"""Starloop's public Python interface. Nothing else in the package is."""

from starloop.bus.errors import InputError, RunError
from starloop.tools.analysis.align.estimate import Alignment, estimate_alignment
from starloop.tools.analysis.measurements.samples import Attitudes, Directions, Fields, Rates
from starloop.tools.analysis.precision.directions import direction_precision
from starloop.tools.analysis.precision.quaternions import quaternion_precision
from starloop.tools.analysis.precision.taste import star_losses, star_precision
from starloop.tools.analysis.smooth.passes import Smoothed, smooth_attitude
from starloop.tools.files.arrays import read_topic
from starloop.tools.scripted_run import Run

__all__ = [
    "Alignment",
    "Attitudes",
    "Directions",
    "Fields",
    "InputError",
    "Rates",
    "Run",
    "RunError",
    "Smoothed",
    "direction_precision",
    "estimate_alignment",
    "quaternion_precision",
    "read_topic",
    "smooth_attitude",
    "star_losses",
    "star_precision",
]
