"""`starloop report`."""

import math
from pathlib import Path
from typing import Final

import click

from starloop.bus.errors import InputError
from starloop.bus.output import replacing
from starloop.bus.recording import Recording
from starloop.fsw.devices.sensor import Sensor
from starloop.tools.analysis.flight import load_flight
from starloop.tools.analysis.scoring.summary import printable
from starloop.tools.cli import options
from starloop.tools.files.recordings.origin import recorded_scenario
from starloop.tools.progress import progress

_NOT_SHOWN: Final = (
    "consumed", "environment", "torque", "command", "clock", "ack", "scenario",
    "drive", "magnetorquer",
)  # fmt: skip
_UNUSED: Final = {
    "attitude": ("seq", "rate", "bias", "inv_cov"),
    "innovation": ("seq",),
    "wheel": ("seq", "speed"),
    **dict.fromkeys(Sensor.registry, ("seq", "star_ids")),
}


@click.command()
@options.recording
@options.out("Write the report to this HTML file.", required=True)
@options.duration
@options.settings
@options.force
@options.as_json
def command(
    path: Path,
    out: Path,
    duration: float | None,
    settings: tuple[str, ...],
    force: bool,
    as_json: bool,
) -> None:
    """Write the report of a recording: one HTML file that needs no network."""
    recording = Recording(path)

    from starloop.tools.analysis.precision.summary import with_star_losses
    from starloop.tools.analysis.report.document import write_report
    from starloop.tools.analysis.report.estimates import FAMILIES
    from starloop.tools.analysis.scoring.scope import recorded_scope
    from starloop.tools.analysis.scoring.scorer import Scorer

    unread = set(_NOT_SHOWN) - Scorer(recorded_scenario(recording, settings)).checked_families
    topics = [topic for topic in recording.topics if topic.partition("/")[0] not in unread]
    with progress("reading") as done:
        flight = load_flight(
            path, settings, duration, topics, None, done, _UNUSED, FAMILIES, with_star_losses
        )
    if not flight.names:
        raise InputError(f"{path}: there are no messages to report on")
    with replacing(out) as draft:
        scope = recorded_scope(recording, min(duration or math.inf, flight.scenario.duration_s))
        result = write_report(flight, draft, path.name, recording.truncated, scope)
    if as_json:
        options.print_json({"file": out, **result})
    else:
        lines = [f"warning: {warning}" for warning in result["warnings"]]
        click.echo("\n".join(map(printable, [*lines, f"{out}: written"])))
