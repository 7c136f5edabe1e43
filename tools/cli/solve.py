"""`starloop solve`."""

from dataclasses import asdict
from pathlib import Path

import click

from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.bus.output import check_output, note_input, replacing
from starloop.fsw.devices.tracker import FALSE_MATCH
from starloop.tools.cli import options
from starloop.tools.images.drawing import draw_stars
from starloop.tools.images.reading import read_photo
from starloop.tools.images.solution import REASONS, Solution
from starloop.tools.images.solve import solve_photo


@click.command()
@click.argument(
    "files", metavar="IMAGE...", nargs=-1, required=True, shell_complete=options.FILE.shell_complete
)
@click.option("--fov", type=float, metavar="DEG", help="The field across the width, to 10%.")
@click.option(
    "--false-match",
    default=FALSE_MATCH,
    show_default=True,
    metavar="P",
    help="The greatest probability that a solution is chance.",
)
@click.option(
    "--sigma-px", type=float, metavar="PX", help="Reckon TASTE with this σ for every centroid."
)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    help="Draw the matched stars: in this PNG file, or for any number of images in this folder.",
)
@options.force
@options.as_json
def command(
    files: tuple[str, ...],
    fov: float | None,
    false_match: float,
    sigma_px: float | None,
    out: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    """Find the attitude of photographs of the sky, with its inverse covariance and its χ² (TASTE).

    An image is PNG, JPEG, TIFF, BMP or FITS, with a field of 5° to 60°. The status is 1 if any is
    not solved, and 2 if any cannot be read.
    """
    results, errors = [], []
    drawings = _drawings(files, out, force)
    for file, drawing in zip(files, drawings, strict=True):
        try:
            photo = read_photo(Path(file))
        except InputError as error:
            errors.append(str(error))
            results.append({"file": file, **asdict(Solution(False, "unreadable"))})
            continue
        solution = solve_photo(photo, file, fov, false_match, sigma_px)
        results.append({"file": file, **asdict(solution)})
        if not as_json:
            click.echo(f"{file}: {_describe(solution, fov)}")
        if drawing and solution.solved:
            with replacing(drawing) as draft:
                draw_stars(photo, solution, draft)
    for result, drawing in zip(results, drawings, strict=True):
        if drawing and not result["solved"] and drawing.exists():
            log.warning(f"{drawing}: is left from an earlier run; {result['file']} is not solved")
    if as_json:
        options.print_json({"images": results})
    if errors:
        raise InputError("\n".join(errors))
    if not all(result["solved"] for result in results):
        raise SystemExit(1)


def _drawings(files: tuple[str, ...], out: Path | None, force: bool) -> list[Path] | list[None]:
    if out is None:
        return [None] * len(files)
    if out.suffix.lower() == ".png":
        paths = [out] * len(files)
    else:
        paths = [out / f"{Path(file).name}.png" for file in files]
    if len(set(paths)) < len(paths):
        raise InputError(f"--out {out}: two images would be drawn in one file")
    for file in files:
        note_input(Path(file))
    for path in paths:
        check_output(path, force, new_folders=True)
    return paths


def _describe(s: Solution, fov: float | None) -> str:
    if s.reason:
        advice = "; check --fov, or leave it out" * (s.reason == "no_pattern" and fov is not None)
        return f"not solved: {REASONS[s.reason]} ({s.n_spots} spots){advice}"
    return (
        f"RA {s.ra_deg:.4f}°, Dec {s.dec_deg:+.4f}°, roll {s.roll_deg:.3f}°, field {s.fov_deg:.3f}°"
        f"; {s.n_stars} stars, σ {s.sigma_arcsec:.3g}″ each, TASTE {s.taste:.1f}"
    )
