"""`starloop smooth`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Final

import click
import numpy as np

from starloop.bus.errors import InputError
from starloop.bus.recording import Recorder
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import ARCSEC
from starloop.tools.analysis.flight import load_flight, sensor_details
from starloop.tools.analysis.scoring.summary import figure, percent, table
from starloop.tools.cli import options
from starloop.tools.files.output import check_output, replacing
from starloop.tools.progress import progress

if TYPE_CHECKING:
    from starloop.tools.analysis.smooth.passes import Smoothed
    from starloop.tools.analysis.smooth.prior import States

_MESSAGES_A_WRITE: Final = 10_000


@click.command()
@options.recording
@options.out("Write the topic `smoothed` to this MCAP file.", required=True)
@click.option(
    "--states",
    type=click.Choice([6, 9, 15]),
    help="Attitude and gyro bias; with its scale factors; with its whole matrix "
    "[15]. What is left out still counts in the covariance.",
)
@options.duration
@options.other_scenario
@options.settings
@options.force
@options.as_json
def command(
    path: Path,
    out: Path,
    states: "States | None",
    duration: float | None,
    source: str | None,
    settings: tuple[str, ...],
    force: bool,
    as_json: bool,
) -> None:
    """Estimate the attitude at each tick from all of a recording, before and after."""
    check_output(out, force, [path])
    with progress("smoothing") as done:
        flight = load_flight(
            path, settings, duration, (), source, lambda part: done(0.3 * part), sensor_details()
        )

        from starloop.tools.analysis.smooth.smoother import as_batch, smooth_flight

        try:
            smoothed = smooth_flight(flight, states, lambda part: done(0.3 + 0.2 * part))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        batch, header = as_batch(smoothed), flight.scenario.header()
        with replacing(out) as draft, Recorder(draft, header, force=True) as recorder:
            for start in range(0, len(batch), _MESSAGES_A_WRITE):
                recorder.write_batches([batch.take(slice(start, start + _MESSAGES_A_WRITE))])
                done(0.5 + 0.5 * start / len(batch))
    result = {"file": out, **_summarise(smoothed, flight.scenario)}
    if as_json:
        options.print_json(result)
    else:
        click.echo(_describe(result))


def _summarise(smoothed: "Smoothed", scenario: Scenario) -> dict[str, Any]:
    variances = np.diagonal(smoothed.cov, axis1=1, axis2=2)[smoothed.valid]
    return {
        "messages": len(smoothed.t),
        "valid_fraction": smoothed.valid.mean(),
        "median_sigma_arcsec": np.sqrt(np.median(variances, axis=0)) / ARCSEC,
        "restarts_s": smoothed.restarts,
        "samples": {
            name: {"used": fused.sum(), "rejected": np.sum(~fused)}
            for name, fused in smoothed.fused.items()
        },
        "clock_offsets": {
            name: {"offset_s": scenario.sensors[name].clock_offset_s + offset, "sigma_s": sigma}
            for name, (offset, sigma) in smoothed.clock_offsets.items()
        },
        "warnings": smoothed.warnings,
    }


def _describe(result: dict[str, Any]) -> str:
    sigmas = " ".join(figure(sigma, "″") for sigma in result["median_sigma_arcsec"])
    rows = [[name, *map(str, counts.values())] for name, counts in result["samples"].items()]
    clocks = [
        [name, f"{1e3 * clock['offset_s']:z.2f}", f"{1e3 * clock['sigma_s']:.2f}"]
        for name, clock in result["clock_offsets"].items()
    ]
    return (
        f"{result['file']}: {result['messages']} attitudes, {percent(result['valid_fraction'])} "
        f"valid, median 1σ {sigmas}, {len(result['restarts_s'])} restarts\n\n"
        + table(["Sensor", "Used", "Rejected"], rows)
        + ("\n\n" + table(["Sensor", "Clock offset (ms)", "± 1σ"], clocks) if clocks else "")
    )
