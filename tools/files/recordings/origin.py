"""The scenario that a recording holds."""

import json
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.bus.recording import Recording
from starloop.fsw.scenario import Scenario, load_scenario, parse_scenario, tle
from starloop.fsw.scenario.checks import Check


def recorded_scenario(recording: Recording, overrides: Iterable[str] = ()) -> Scenario:
    try:
        tables = json.loads(recording.header.scenario)
    except (ValueError, RecursionError):
        tables = None
    if not isinstance(tables, dict):
        raise InputError(f"{recording.path}: its scenario is damaged")
    if isinstance(orbit := tables.get("orbit"), dict) and isinstance(orbit.get("tle"), list):
        # The times count from the header's epoch, which the first release did not take from a TLE.
        tables.setdefault("epoch", recorded_epoch(recording))
        _admit_tle(orbit, recording)
    if isinstance(checks := tables.get("checks"), list):
        tables["checks"] = [_as_stated(c) if isinstance(c, dict) else c for c in checks]
    return parse_scenario(tables, overrides, origin=str(recording.path))


def recorded_epoch(recording: Recording) -> datetime:
    return datetime.fromtimestamp(0, UTC) + timedelta(
        microseconds=recording.header.epoch_ns // 1000
    )


def _as_stated(check: dict[str, object]) -> dict[str, object]:
    """A recording fills in every default, also for keys that would fail the check if stated."""
    defaults = json.loads(json.dumps(Check.model_construct(metric="").model_dump()))
    return {key: value for key, value in check.items() if value != defaults.get(key)}


def _admit_tle(orbit: dict[str, Any], recording: Recording) -> None:
    """The first release did not check a TLE, and its recordings must still open."""
    try:
        tle.checked(tle.tidied(lines := orbit["tle"]))
    except (ValueError, TypeError) as error:
        del orbit["tle"]
        with suppress(ValueError, TypeError):
            orbit["tle"] = tle.checked(tle.without_checks(lines))
        outcome = "it is used as it was recorded" if "tle" in orbit else "the default orbit is used"
        log.warning(f"{recording.path}: orbit.tle is faulty, and {outcome}: {error}")


def scenario_for(recording: Recording, source: str | None, overrides: Iterable[str]) -> Scenario:
    """The recorded scenario, or else `source` with the recorded epoch and duration."""
    if source is None:
        return recorded_scenario(recording, overrides)
    recorded = recorded_scenario(recording)
    span = f"epoch={recorded.start.isoformat()}", f"duration_s={recorded.duration_s!r}"
    return load_scenario(source, [*span, *overrides])
