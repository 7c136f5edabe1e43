"""The sensors of a flight as samples, with what the scenario knows of each."""

from typing import Final

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Batch, Floats
from starloop.fsw.devices.kinds import (
    DirectionSensor,
    QuaternionSensor,
    ReferenceSensor,
    ScaledSensor,
    measures_rate,
)
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import ARCSEC, DEG, DEG_PER_H, PPM, URAD
from starloop.fsw.world.environment import Surroundings, reference_of
from starloop.tools.analysis.flight import Flight
from starloop.tools.analysis.measurements.samples import (
    Attitudes,
    Directions,
    Fields,
    Rates,
    Samples,
)

# Rows and columns of the gyro matrix, in the scenario's order: xy, xz, yz, yx, zx, zy.
OFF_DIAGONAL: Final = ([0, 0, 1, 1, 2, 2], [1, 2, 2, 0, 0, 1])
_STUCK_SAMPLES: Final = 5
_MOST_REPEATED_SHARE: Final = 0.02


def attitude_samples(flight: Flight, name: str) -> Samples | None:
    """The usable samples of an attitude, a direction or a vector, or None if there are none."""
    sensor, batch = flight.scenario.sensors[name], flight.samples(name)
    if batch is None or not isinstance(sensor, QuaternionSensor | DirectionSensor | ScaledSensor):
        return None
    if isinstance(sensor, QuaternionSensor):
        batch = batch.take(_usable(batch["q"]) & ~_stuck(batch["q"]))
        cov = _tracker_covariances(batch, sensor)
        return Attitudes(batch["t"], batch["q"], cov, np.array(sensor.mount)) if len(cov) else None
    ref = _references(flight.scenario, sensor, batch)
    rows = _usable(batch["obs"]) & _usable(ref) & ~_stuck(batch["obs"])
    t, obs, ref, mount = batch["t"][rows], batch["obs"][rows], ref[rows], np.array(sensor.mount)
    if not len(t):
        return None
    if not isinstance(sensor, ScaledSensor):
        return Directions(t, unit(obs), unit(ref), sensor.noise, mount)
    if np.median(np.linalg.norm([obs, ref], axis=2), axis=1).max() >= sensor.longest:
        # Not in the sensor's unit, so only the direction counts, as in flight.
        return Directions(t, unit(obs), unit(ref), sensor.noise / sensor.typical, mount)
    bias, scale = sensor.errors()["bias"], sensor.errors()["scale"]
    return Fields(
        t,
        obs,
        ref,
        sensor.noise,
        mount,
        bias=np.array(bias.mean) * bias.unit,
        bias_sigma=np.array(bias.sigma) * bias.unit,
        scale=np.array(scale.mean) * scale.unit,
        scale_sigma=np.array(scale.sigma) * scale.unit,
    )


def gyro_rates(flight: Flight) -> Rates | None:
    """The samples of the estimator's gyro, or None if there are none."""
    name = flight.scenario.gyro_name
    if name is None or (batch := flight.samples(name)) is None:
        return None
    gyro = flight.scenario.sensors[name]
    assert measures_rate(gyro)
    limit = (gyro.saturation_deg_per_s or np.inf) * DEG * (1 - 1e-9)
    usable = (np.abs(batch["rate"]).max(axis=1) < limit) & (batch["dt"] > 0)
    batch = batch.take(usable & ~(_stuck(batch["rate"]) & any(gyro.arw_rad_per_sqrt_s)))
    errors = np.diag(gyro.scale_ppm) * PPM
    errors[OFF_DIAGONAL] = np.array(gyro.misalignment_urad) * URAD
    sigmas = np.diag(gyro.scale_sigma_ppm) * PPM
    sigmas[OFF_DIAGONAL] = np.array(gyro.misalignment_sigma_urad)[OFF_DIAGONAL[0]] * URAD
    walks = np.diag(gyro.scale_walk_ppm_per_sqrt_s) * PPM
    walks[OFF_DIAGONAL] = gyro.misalignment_walk_urad_per_sqrt_s * URAD
    rates = Rates(
        batch["t"],
        batch["dt"],
        batch["rate"],
        arw=np.array(gyro.arw_rad_per_sqrt_s),
        rrw=np.array(gyro.rrw_rad_per_s_sqrt_s),
        bias_sigma=np.array(gyro.bias_sigma_deg_per_h) * DEG_PER_H,
        bias=np.array(gyro.bias_deg_per_h) * DEG_PER_H,
        errors=errors,
        errors_sigma=sigmas,
        errors_walk=walks,
        mount=np.array(gyro.mount),
    )
    return rates if len(batch) else None


def unit(vectors: Floats) -> Floats:
    scaled: Floats = vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
    return scaled


def _usable(vectors: Floats) -> NDArray[np.bool_]:
    lengths = np.linalg.norm(vectors, axis=1)
    usable: NDArray[np.bool_] = np.isfinite(lengths) & (lengths > 0)
    return usable


def _stuck(values: Floats) -> NDArray[np.bool_]:
    """Runs of one value, from a sensor that otherwise does not repeat itself."""
    repeats = np.append(False, np.all(values[1:] == values[:-1], axis=1))
    runs = np.cumsum(~repeats) - 1
    lengths = np.bincount(runs)
    stuck: NDArray[np.bool_] = repeats & (lengths[runs] >= _STUCK_SAMPLES)
    return stuck & (np.mean(lengths > 1) < _MOST_REPEATED_SHARE)


def _tracker_covariances(batch: Batch, sensor: QuaternionSensor) -> Floats:
    """From `inv_cov` where that is positive definite, and elsewhere from the scenario."""
    stated = np.diag((np.array(sensor.attitude_sigma_arcsec) * ARCSEC) ** 2)
    cov = np.tile(stated, (len(batch), 1, 1))
    if "inv_cov" in batch.columns:
        inverse = np.nan_to_num(batch["inv_cov"], posinf=0, neginf=0).reshape(-1, 3, 3)
        inverse = (inverse + inverse.mT) / 2
        strengths = np.linalg.eigvalsh(inverse)
        definite = strengths[:, 0] > 1e-12 * np.abs(strengths[:, 2])
        cov[definite] = np.linalg.inv(inverse[definite])
    return cov


def _references(scenario: Scenario, sensor: ReferenceSensor, batch: Batch) -> Floats:
    """The messages' `ref`, and where they lack it, that of the orbit."""
    ref = batch["ref"].copy() if "ref" in batch.columns else np.full((len(batch), 3), np.nan)
    absent = np.isnan(ref[:, 0])
    if absent.any():
        ref[absent] = reference_of(sensor, Surroundings(scenario).at(batch["t"][absent]))
    return ref
