"""The `[[checks]]` table, and the keys that each metric takes."""

from typing import TYPE_CHECKING, Final, Literal, Self

from pydantic import model_validator

from starloop.fsw.keys import (
    IDENTITY,
    NonNegative,
    Number,
    Positive,
    Probability,
    Quaternion,
    Table,
)

_OF_EVERY_CHECK: Final = ("metric", "name", "min", "max", "start_s", "end_s")
_OF_AN_ESTIMATE: Final = ("estimate", "every_s", "min_coverage")
METRIC_KEYS: Final[dict[str, tuple[str, ...]]] = {
    "attitude_error_rms_arcsec": (*_OF_AN_ESTIMATE, "axis"),
    "attitude_error_max_arcsec": (*_OF_AN_ESTIMATE, "axis"),
    "attitude_3_sigma_max_arcsec": (*_OF_AN_ESTIMATE, "axis"),
    "nees_mean": _OF_AN_ESTIMATE,
    "within_3_sigma": _OF_AN_ESTIMATE,
    "convergence_time_s": ("estimate", "threshold_arcsec", "min_coverage"),
    "valid_fraction": ("estimate", "sensor", "every_s"),
    "longest_outage_s": ("estimate", "sensor", "every_s"),
    "nis_mean": ("sensor", "every_s", "min_coverage"),
    "detection_time_s": ("sensor",),
    "overruns": ("every_s",),
    "process_restarts": ("every_s",),
    "participant_silences": ("every_s", "min_coverage"),
    "rate_max_deg_per_s": ("every_s", "min_coverage"),
    "pointing_error_max_arcsec": ("target_q", "every_s", "min_coverage"),
    "wheel_momentum_max_nms": ("sensor", "every_s", "min_coverage"),
}
if TYPE_CHECKING:
    Metric = str
else:
    Metric = Literal[*METRIC_KEYS]


class Check(Table):
    """`[[checks]]`: a limit on one metric. It passes only if data covers its window of time."""

    metric: Metric
    """What is measured."""
    name: str | None = None
    """Its name in the results."""
    min: Number | None = None
    """The lowest value that passes."""
    max: Number | None = None
    """The highest value that passes."""
    start_s: NonNegative = 0.0
    """Start of the window. Convergence and detection times count from here."""
    end_s: Positive | None = None
    """End of the window; by default the end of the run."""
    every_s: Positive | None = None
    """The window repeats with this period, such as that of the slews. It needs `end_s`."""
    min_coverage: Probability | None = None
    """The least share of the window that must have data for the metric; by default 0.9."""
    estimate: str | None = None
    """Score the external `estimate/NAME` in place of `attitude`."""
    sensor: str | None = None
    """The sensor or the wheel that is scored."""
    axis: Literal["x", "y", "z"] | None = None
    """The one body axis to which a metric of the attitude's error or 3σ applies."""
    threshold_arcsec: Positive = 30.0
    """Converged means that the error angle stays below this."""
    target_q: Quaternion = IDENTITY
    """The attitude from which the pointing error is measured."""

    def idle_keys(self) -> dict[str, str]:
        taken = (*_OF_EVERY_CHECK, *METRIC_KEYS[self.metric])
        idle = {key: _metrics_with(key) for key in self.stated_keys() if key not in taken}
        if self.sensor is not None and self.estimate is not None and not idle:
            return {"estimate": "a check without sensor"}
        return idle

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("needs min or max, or it could never fail")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("min is above max")
        if self.end_s is not None and self.end_s <= self.start_s:
            raise ValueError("end_s must come after start_s")
        if self.every_s and "every_s" not in METRIC_KEYS[self.metric]:
            raise ValueError(f"every_s does not apply to {self.metric}, which counts from start_s")
        if self.every_s and self.end_s is None:
            raise ValueError("every_s needs end_s")
        if self.axis and "axis" not in METRIC_KEYS[self.metric]:
            raise ValueError(f"axis applies only to {_metrics_with('axis')}")
        return self


def _metrics_with(key: str) -> str:
    return "the metric " + " or ".join(m for m, keys in METRIC_KEYS.items() if key in keys)
