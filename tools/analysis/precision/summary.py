"""The precision of a flight's sensors, for programs and for people."""

import re
from typing import Any, Final, Literal

import numpy as np

from starloop.bus.batch import Batch
from starloop.bus.errors import InputError
from starloop.fsw.devices.kinds import QuaternionSensor, ScaledSensor
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import ARCSEC
from starloop.tools.analysis.extract import attitude_samples, gyro_rates, why_no_samples
from starloop.tools.analysis.flight import Flight
from starloop.tools.analysis.precision import taste
from starloop.tools.analysis.precision.directions import direction_precision
from starloop.tools.analysis.precision.quaternions import quaternion_precision
from starloop.tools.analysis.scoring.summary import Table, figure, printable, table
from starloop.tools.ground.samples import (
    Attitudes,
    Directions,
    Fields,
    Rates,
    Samples,
)

Source = Literal["stars", "taste", "inv_cov", "quaternions"]

# The fields that each source needs, from the best source to the last resort.
_NEEDS: Final[dict[Source, tuple[str, ...]]] = {
    "stars": ("star_obs", "star_ref"),
    "taste": ("taste", "n_stars"),
    "inv_cov": ("inv_cov",),
    "quaternions": (),
}
_NOTABLE_GATED_SHARE: Final = 0.01
_NOTABLE_CORRELATION: Final = 0.2


def flight_precision(flight: Flight, source: Source | None = None) -> dict[str, Any]:
    """What `starloop precision --json` prints. `missing` says why a sensor has no figure.

    Each tracker is measured by `source`, or else by the best one that its messages hold.
    """
    gyro, found, missing = gyro_rates(flight), {}, {}
    sensors: dict[str, Samples] = {}
    for name, sensor in flight.scenario.attitude_sensors.items():
        samples, batch = attitude_samples(flight, name), flight.samples(name)
        if samples is None or batch is None:
            missing[name] = f"it {why_no_samples(flight, name)}"
            continue
        sensors[name] = samples
        if isinstance(sensor, QuaternionSensor) and isinstance(samples, Attitudes):
            try:
                found[name] = _tracker(batch, sensor, samples, gyro, source)
            except InputError as error:
                missing[name] = str(error)
    if directions := [name for name, s in sensors.items() if isinstance(s, Directions)]:
        try:
            _add_directions(flight.scenario, sensors, gyro, found, missing)
        except InputError as error:
            missing |= dict.fromkeys(directions, str(error))
    found = {name: found[name] for name in sensors if name in found}
    return {
        "sigma_arcsec": {name: entry.pop("sigma") / ARCSEC for name, entry in found.items()},
        "sigma_error_arcsec": {name: entry.pop("error") / ARCSEC for name, entry in found.items()},
        "sensors": found,
        "missing": missing,
    }


def with_star_losses(batch: Batch) -> Batch:
    """With each frame's loss and count in place of its stars, which take many times the memory."""
    lists, columns = _NEEDS["stars"], dict(batch.columns)
    if not all(field in columns for field in lists):
        return batch
    if width := min(batch[field].shape[1] for field in lists) // 3:
        obs, ref = (batch[field][:, : 3 * width].reshape(len(batch), width, 3) for field in lists)
        counts = np.isfinite(obs + ref).all(axis=2).sum(axis=1)
        columns |= {"star_loss": taste.star_losses(obs, ref, counts), "star_count": counts}
    lengths = {field: own for field, own in batch.lengths.items() if field not in lists}
    return Batch(batch.topic, {k: v for k, v in columns.items() if k not in lists}, lengths)


def describe(result: dict[str, Any]) -> str:
    """A result as text."""
    notes = "\n".join(map(printable, remarks(result)))
    return "\n\n".join(filter(None, [table(*precision_table(result)), notes]))


def precision_table(result: dict[str, Any]) -> Table:
    rows = []
    for name, entry in result["sensors"].items():
        sigma, error, stated = (
            " ".join(map(figure, np.atleast_1d(values)))
            for values in (
                result["sigma_arcsec"][name],
                result["sigma_error_arcsec"][name],
                entry["stated_arcsec"],
            )
        )
        rows.append([name, sigma, error, stated, entry["source"], str(entry["used"])])
    return ["Sensor", "σ (arcsec)", "± 1σ", "Stated", "From", "Frames"], rows


def remarks(result: dict[str, Any]) -> list[str]:
    notes = [f"{n}: {note}" for n, entry in result["sensors"].items() for note in entry["notes"]]
    return notes + [f"{name}: no figure: {why}" for name, why in result["missing"].items()]


def _tracker(
    batch: Batch,
    sensor: QuaternionSensor,
    samples: Attitudes,
    gyro: Rates | None,
    source: Source | None,
) -> dict[str, Any]:
    batch, needs = with_star_losses(batch), dict(_NEEDS)
    needs["stars"] = ("star_loss",)
    held = [s for s, fields in needs.items() if all(_holds(batch, field) for field in fields)]
    if source is not None and source not in held:
        raise InputError(f"its messages lack {' or '.join(_NEEDS[source])}")
    # The stars alone do not tell what weight each had.
    source = source or next(s for s in held if s != "stars" or not sensor.weights_stars)
    if source == "quaternions":
        return _by_quaternions(samples, sensor, gyro)
    vendor = batch.columns.get("sigma", np.zeros(len(batch)))
    vendor = np.where(vendor > 0, vendor, sensor.noise)
    if source == "stars":
        losses, counts = batch["star_loss"], batch["star_count"]
    elif source == "taste":
        losses, counts = batch["taste"] * vendor**2, batch["n_stars"]
    else:
        rows = np.isfinite(batch["inv_cov"]).all(axis=1)
        vendor = vendor[rows]
        try:
            losses, counts = taste.inverse_covariance_losses(batch["inv_cov"][rows], vendor)
        except InputError as error:
            raise InputError(f"{error}; --from quaternions gives the noise per axis") from None
    found = taste.star_precision(losses, counts, vendor, getattr(sensor, "taste_false_alarm", 0.0))
    notes = []
    if found.gated_share > _NOTABLE_GATED_SHARE:
        notes.append(
            f"its TASTE gate refuses {found.gated_share:.0%} of the good frames; without the "
            f"correction for that, σ would seem {figure(found.uncorrected / ARCSEC, '″')}"
        )
    return {
        "sigma": found.sigma,
        "error": found.sigma_error,
        "source": source,
        "stated_arcsec": float(np.median(vendor)) / ARCSEC,
        "uncorrected_arcsec": found.uncorrected / ARCSEC,
        "gated_share": found.gated_share,
        "used": found.used,
        "rejected": found.rejected,
        "notes": notes,
    }


def _holds(batch: Batch, field: str) -> bool:
    return field in batch.columns and bool(np.any(np.nan_to_num(batch[field]) ** 2 > 0))


def _by_quaternions(
    samples: Attitudes, sensor: QuaternionSensor, gyro: Rates | None
) -> dict[str, Any]:
    found, notes = quaternion_precision(samples, gyro), []
    correlation = 1 - (found.white / found.sigma) ** 2
    if found.lag_s is None:
        notes.append("without a good gyro, this is only the noise that changes from frame to frame")
    elif np.any(correlation > _NOTABLE_CORRELATION + 6 * found.sigma_error / found.sigma):
        white = " ".join(map(figure, found.white / ARCSEC))
        notes.append(f"its errors are correlated in time; from frame to frame σ is {white}")
    return {
        "sigma": found.sigma,
        "error": found.sigma_error,
        "source": "quaternions",
        "stated_arcsec": sensor.attitude_sigma_arcsec,
        "white_arcsec": found.white / ARCSEC,
        "lag_s": found.lag_s,
        "used": found.used,
        "rejected": found.rejected,
        "notes": notes,
    }


def _add_directions(
    scenario: Scenario,
    sensors: dict[str, Samples],
    gyro: Rates | None,
    found: dict[str, Any],
    missing: dict[str, str],
) -> None:
    for name, result in direction_precision(sensors, gyro).items():
        if not isinstance(samples := sensors[name], Directions):
            continue
        to_angle = float(np.mean(1 / np.sum(samples.ref**2, axis=1))) ** 0.5
        if np.isnan(result.sigma):
            bound = figure(result.upper_bound * to_angle / ARCSEC, "″")
            missing[name] = f"its noise is hidden by that of the other sensors; it is below {bound}"
            continue
        found[name] = {
            "sigma": result.sigma * to_angle,
            "error": result.sigma_error * to_angle,
            "source": "angles",
            "stated_arcsec": float(np.mean(samples.sigma)) * to_angle / ARCSEC,
            "used": result.used,
            "notes": [],
        }
        if isinstance(samples, Fields) and isinstance(own := scenario.sensors[name], ScaledSensor):
            unit, size = own.shown_unit
            sigma, error = result.sigma / size, result.sigma_error / size
            note = f"that is {figure(sigma)} ± {figure(error)} {unit}".rstrip()
            key = re.sub(r"\W+", "_", unit.lower().replace("/", "_per_")) or "si"
            found[name] |= {f"sigma_{key}": sigma, f"sigma_error_{key}": error, "notes": [note]}
