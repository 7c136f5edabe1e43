"""The dates for which the models of the orbit and of the field hold."""

from datetime import UTC, datetime, timedelta
from typing import Final

from starloop.fsw.scenario import Scenario

IGRF_END: Final = datetime(2030, 1, 1, tzinfo=UTC)
# In low orbit a TLE's error grows by a kilometre or more a day, and faster as it ages.
TLE_LIFE: Final = timedelta(days=14)


def date_warnings(scenario: Scenario) -> list[str]:
    """A text for each model that the scenario uses beyond its dates."""
    warnings = []
    start, end = scenario.start, scenario.start + timedelta(seconds=scenario.duration_s)
    if tle_epoch := scenario.orbit and scenario.orbit.tle_epoch:
        for moment, verb in ((start, "starts"), (end, "ends")):
            if abs(moment - tle_epoch) > TLE_LIFE:
                warnings.append(
                    f"orbit.tle: the run {verb} {tle_age(tle_epoch, moment)}, so the position may "
                    "be far off; use a TLE of that date"
                )
                break
    if end > IGRF_END:
        warnings.append(
            f"the run reaches {end:%Y-%m-%d}, but IGRF-14 ends on {IGRF_END:%Y-%m-%d}; "
            "the magnetic field is held at that of its last day"
        )
    return warnings


def tle_age(tle_epoch: datetime, moment: datetime) -> str:
    """Both dates and the time between them, for a message."""
    days = (moment - tle_epoch) / timedelta(days=1)
    side = "before" if days < 0 else "after"
    return f"on {moment:%Y-%m-%d}, {abs(days):.0f} days {side} the TLE's epoch {tle_epoch:%Y-%m-%d}"
