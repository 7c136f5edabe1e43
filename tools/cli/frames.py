"""`starloop frames`."""

from pathlib import Path

import click
import numpy as np

from starloop.bus.errors import InputError, suggest
from starloop.fsw.scenario import load_scenario
from starloop.tools.cli import options
from starloop.tools.files.times import utc_texts_at
from starloop.tools.progress import progress


@click.command()
@click.argument("source", metavar="[SCENARIO]", default="camera")
@click.option("--out", type=click.Path(path_type=Path), required=True, help="The folder to fill.")
@click.option("--sensor", metavar="NAME", help="The tracker [the first that has a camera].")
@click.option(
    "--format",
    "form",
    type=click.Choice(["png", "fits"]),
    default="png",
    help="The format of the images.",
)
@options.duration
@options.seed
@options.settings
@options.force
@options.as_json
def command(
    source: str,
    out: Path,
    sensor: str | None,
    form: str,
    duration: float | None,
    seed: int | None,
    settings: tuple[str, ...],
    force: bool,
    as_json: bool,
) -> None:
    """Save the images of a tracker's camera, with the true attitude and stars of each.

    With --force they replace all the frames that the folder held.
    """
    scenario = load_scenario(source, options.overrides(settings, duration, seed))
    cameras = [name for name, keys in scenario.sensors.items() if getattr(keys, "camera", None)]
    if not cameras:
        raise InputError(f"{source}: no tracker has a table [sensors.NAME.camera]")
    if sensor is not None and sensor not in cameras:
        raise InputError(f"--sensor {sensor}: it has no camera; {suggest(sensor, cameras)}")
    if out.is_dir() and any(out.iterdir()) and not force:
        raise InputError(f"{out}: is not empty; use --force to overwrite its files")

    from starloop.tools.images.frames import save_frames

    def utc_at(t: float) -> str:
        return utc_texts_at(epoch_ns, np.array([t]))[0]

    epoch_ns = scenario.header().epoch_ns
    with progress("saving frames") as done:
        count = save_frames(scenario, sensor or cameras[0], out, form, utc_at, done)
    if as_json:
        options.print_json({"out": out, "frames": count})
    else:
        click.echo(f"{out}: {count} frames, with truth.csv and stars.csv")
