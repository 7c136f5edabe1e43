"""The alignment of a flight, and its result for programs and for people."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError
from starloop.fsw.units import ARCSEC, NT, PPM, URAD
from starloop.tools.analysis.align.estimate import Alignment, Calibrated, estimate_alignment
from starloop.tools.analysis.align.fit import Method
from starloop.tools.analysis.extract import attitude_samples, gyro_rates, why_no_samples
from starloop.tools.analysis.flight import Flight
from starloop.tools.analysis.scoring.summary import figure, printable, table
from starloop.tools.ground.samples import OFF_DIAGONAL


def align_flight(
    flight: Flight, method: Method = "batch", prelaunch_sigma: float = 0.0
) -> Alignment:
    """Align a flight's attitude sensors. Raises InputError if its data cannot answer."""
    stated = flight.scenario.attitude_sensors
    found = {name: attitude_samples(flight, name) for name in stated}
    sensors = {name: samples for name, samples in found.items() if samples is not None}
    empty = {name: why_no_samples(flight, name) for name in stated if name not in sensors}
    first = next(iter(stated))
    if first in empty:
        raise InputError(f"{first} {empty[first]}, and the others are measured against it")
    if empty and len(sensors) < 2:
        reasons = "; ".join(f"{name} {why}" for name, why in empty.items())
        raise InputError(f"{reasons}, so {first} has no second sensor")
    priors = {name: np.array(s.misalignment_sigma_arcsec) * ARCSEC for name, s in stated.items()}
    alignment = estimate_alignment(sensors, gyro_rates(flight), method, priors, prelaunch_sigma)
    return replace(alignment, missing=empty | alignment.missing)


def summarise(alignment: Alignment) -> dict[str, Any]:
    """The result in the units of a scenario, as `starloop align --json` prints it."""

    def by_sensor(rows: Floats) -> dict[str, Floats]:
        return dict(zip(alignment.names, rows.reshape(-1, 3) / ARCSEC, strict=True))

    def sigmas(cov: Floats) -> dict[str, Floats]:
        return by_sensor(np.sqrt(np.diag(cov).clip(0)))

    eigen, error, gyro = alignment.eigenmisalignments, alignment.attitude_error, None
    if alignment.gyro_matrix is not None:
        diagonal = Calibrated(*(np.diag(part) for part in alignment.gyro_matrix))
        rest = Calibrated(*(part[OFF_DIAGONAL] for part in alignment.gyro_matrix))
        gyro = _in_units("scale", "ppm", PPM, diagonal)
        gyro |= _in_units("misalignment", "urad", URAD, rest)
    counts = zip(alignment.names, alignment.used, alignment.rejected, strict=True)
    return {
        "reference": alignment.names[0],
        "relative_arcsec": by_sensor(alignment.relative),
        "relative_sigma_arcsec": sigmas(alignment.relative_cov),
        "absolute_arcsec": by_sensor(alignment.absolute),
        "absolute_sigma_arcsec": sigmas(alignment.absolute_cov),
        "pseudo_inverse_arcsec": by_sensor(alignment.pseudo_inverse),
        "naive_arcsec": by_sensor(alignment.relative),
        "launch_shock_arcsec": {k: v / ARCSEC for k, v in asdict(alignment.launch_shock).items()},
        "eigenmisalignments": [
            {"value_arcsec": value / ARCSEC, "sigma_arcsec": sigma / ARCSEC,
             "observable": bool(observable), "axis": axis}
            for value, sigma, observable, axis in zip(
                eigen.values, eigen.sigmas, eigen.observable, eigen.axes, strict=True
            )
        ],
        "attitude_error_arcsec": None if error is None else {
            "noise": error[0] / ARCSEC,
            "alignment": error[1] / ARCSEC,
            "total": np.hypot(*error) / ARCSEC,
        },
        "gyro": gyro,
        "magnetometers": {
            name: _in_units("bias", "nt", NT, bias) | _in_units("scale", "ppm", PPM, scale)
            for name, (bias, scale) in alignment.magnetometers.items()
        },
        "samples": {name: {"used": used, "rejected": rejected} for name, used, rejected in counts},
        "chi2_per_dof": alignment.misfit,
        "missing": alignment.missing,
        "notes": alignment.notes,
        "relative_cov_arcsec2": alignment.relative_cov / ARCSEC**2,
        "absolute_cov_arcsec2": alignment.absolute_cov / ARCSEC**2,
    }  # fmt: skip


def describe(result: dict[str, Any]) -> str:
    """A summary as text."""
    shock, error = result["launch_shock_arcsec"], result["attitude_error_arcsec"]
    lines = [
        f"Launch shock: {shock['likelihood']:.1f} ± {shock['likelihood_sigma']:.1f} by the "
        f"likelihood, {shock['closed_form']:.1f} ± {shock['closed_form_sigma']:.1f} in closed form",
        f"χ² per degree of freedom: {figure(result['chi2_per_dof'])}",
    ]
    if error is not None:
        noise, left = (" ".join(map(figure, error[part])) for part in ("noise", "alignment"))
        lines.append(f"Error of one frame's attitude: {noise} from noise, {left} from alignment")
    eigen_rows = [
        [str(number), _plus_minus(e["value_arcsec"], e["sigma_arcsec"]),
         "yes" if e["observable"] else "no: the prior"]
        for number, e in enumerate(result["eigenmisalignments"], 1)
    ]  # fmt: skip
    header = ["Sensor", "Axis", "Relative", "Absolute", "Pseudo-inverse", "Naive", "Samples"]
    parts = [
        printable(
            f"Misalignments in arcsec and body axes, ± 1σ, relative to {result['reference']}"
        ),
        table(header, [row for name in result["samples"] for row in _sensor_rows(result, name)]),
        table(["Eigenmisalignment", "Value", "Observable"], eigen_rows),
        "\n".join(lines),
    ]
    calibrated = [*result["magnetometers"].items()]
    if result["gyro"]:
        calibrated.append(("gyro", result["gyro"]))
    if calibrated:
        rows = [row for name, values in calibrated for row in _calibration_rows(name, values)]
        parts.append(table(["Sensor", "Error", "Estimate (? where the data does not tell)"], rows))
    remarks = [f"Left out: {name} {why}" for name, why in result["missing"].items()]
    if remarks := remarks + [f"Note: {note}" for note in result["notes"]]:
        parts.append("\n".join(map(printable, remarks)))
    return "\n\n".join(parts)


def _in_units(name: str, unit: str, size: float, part: Calibrated) -> dict[str, Floats]:
    return {f"{name}_{unit}": part.observable / size, f"{name}_sigma_{unit}": part.sigma / size}


def _sensor_rows(result: dict[str, Any], name: str) -> Iterable[list[str]]:
    counts = result["samples"][name]
    samples = [f"{counts['used']} used", f"{counts['rejected']} rejected", ""]
    for axis, letter in enumerate("xyz"):
        relative, absolute = (
            _plus_minus(
                *(result[f"{kind}_{key}"][name][axis] for key in ("arcsec", "sigma_arcsec"))
            )
            for kind in ("relative", "absolute")
        )
        others = (f"{result[f'{k}_arcsec'][name][axis]:.2f}" for k in ("pseudo_inverse", "naive"))
        yield ["" if axis else name, letter, relative, absolute, *others, samples[axis]]


def _calibration_rows(name: str, values: dict[str, Floats]) -> Iterable[list[str]]:
    keys = list(values)
    for key, sigma_key in zip(keys[::2], keys[1::2], strict=True):
        if values[sigma_key].any():
            yield [name, key, ", ".join(map(_plus_minus, values[key], values[sigma_key]))]


def _plus_minus(value: float, sigma: float) -> str:
    if np.isnan(value):
        return "?"
    if sigma < 1e-6:
        return f"{value:z.0f}"
    decimals = int(np.clip(1 - np.floor(np.log10(sigma)), 0, 4))
    return f"{value:z.{decimals}f} ± {sigma:.{decimals}f}"
