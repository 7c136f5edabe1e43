"""The scenario that a recording holds."""

import json
from collections.abc import Iterable

from starloop.bus.errors import InputError
from starloop.bus.recording import Recording
from starloop.fsw.scenario import Scenario, load_scenario, parse_scenario


def recorded_scenario(recording: Recording, overrides: Iterable[str] = ()) -> Scenario:
    try:
        tables = json.loads(recording.header.scenario)
    except (ValueError, RecursionError):
        tables = None
    if not isinstance(tables, dict):
        raise InputError(f"{recording.path}: its scenario is damaged")
    return parse_scenario(tables, overrides, origin=str(recording.path))


def scenario_for(recording: Recording, source: str | None, overrides: Iterable[str]) -> Scenario:
    """The recorded scenario, or else `source` with the epoch from which the data's times count."""
    if source is None:
        return recorded_scenario(recording, overrides)
    epoch = recorded_scenario(recording).start.isoformat()
    return load_scenario(source, [f"epoch={epoch}", *overrides])
