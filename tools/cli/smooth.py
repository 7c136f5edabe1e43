"""`starloop smooth`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Final

import click
import numpy as np

from starloop.bus.errors import InputError
from starloop.bus.output import replacing
from starloop.bus.recording import Recorder
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import ARCSEC
from starloop.tools.analysis.flight import load_flight, sensor_details
from starloop.tools.analysis.scoring.summary import figure, percent, table
from starloop.tools.cli import options
from starloop.tools.progress import progress

if TYPE_CHECKING:
    from starloop.tools.analysis.smooth.passes import Smoother
    from starloop.tools.ground.passes.filtering import States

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
    with progress("smoothing") as done:
        flight = load_flight(
            path, settings, duration, (), source, lambda part: done(0.2 * part), sensor_details()
        )

        from starloop.tools.analysis.smooth.smoother import smoothed_batches, smoother_of

        scenario, variances = flight.scenario, []
        try:
            smoother = smoother_of(flight, states)
            del flight  # the smoother has all that it needs
            with replacing(out) as draft, Recorder(draft, scenario.header(), True) as recorder:
                for batch in smoothed_batches(smoother, lambda part: done(0.25 + 0.75 * part)):
                    variances.append(batch["cov"][batch["valid"], ::4].astype(np.float32))
                    for start in range(0, len(batch), _MESSAGES_A_WRITE):
                        recorder.write_batches(
                            [batch.take(slice(start, start + _MESSAGES_A_WRITE))]
                        )
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    result = {"file": out, **_summarise(smoother, variances, scenario)}
    if as_json:
        options.print_json(result)
    else:
        click.echo(_describe(result))


def _summarise(smoothed: "Smoother", variances: list[Any], scenario: Scenario) -> dict[str, Any]:
    """`variances` are those of the valid attitudes, batch by batch."""
    valid = sum(map(len, variances))
    axes = (np.concatenate([part[:, axis] for part in variances]) for axis in range(3))
    return {
        "messages": len(smoothed.t),
        "valid_fraction": valid / len(smoothed.t),
        "median_sigma_arcsec": [
            float(np.median(a)) ** 0.5 / ARCSEC if valid else None for a in axes
        ],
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
