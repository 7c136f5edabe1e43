"""The sensors of a flight as samples, with what the scenario knows of each.

Their times are the time tags less the known `clock_offset_s`.
"""

from collections.abc import Mapping
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Batch, Floats
from starloop.fsw.devices.kinds import (
    AttitudeSensor,
    CosineSensor,
    DirectionSensor,
    QuaternionSensor,
    ScaledSensor,
    measures_rate,
)
from starloop.fsw.devices.sensor import Prior, Sensor
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import ARCSEC, DEG, URAD
from starloop.fsw.world.aberration import aberrate
from starloop.fsw.world.environment import Surroundings, model_of, modelled_field
from starloop.tools.analysis.flight import Flight
from starloop.tools.ground.passes.filtering import Options, States
from starloop.tools.ground.samples import (
    OFF_DIAGONAL,
    Aiding,
    Attitudes,
    Cosines,
    Directions,
    Fields,
    Rates,
    Samples,
    unit,
)

_NAMED_ERRORS: Final = ("clock_offset", "bias", "scale", "misalignment")
_STUCK_SAMPLES: Final = 5
_MOST_REPEATED_SHARE: Final = 0.02


def filter_samples(flight: Flight) -> tuple[dict[str, Aiding], dict[str, Rates]]:
    """The attitude sensors and the gyros that have samples, with the filter's noise levels."""
    scenario = flight.scenario
    gyros = {name: rates for name in scenario.gyros if (rates := gyro_rates(flight, name))}
    found = {name: aiding_samples(flight, name) for name in scenario.attitude_sensors}
    rounding = rounding_variance(gyros)
    return {n: one.take(slice(None), rounding) for n, one in found.items() if one}, gyros


def options_of(scenario: Scenario, states: States = 15) -> Options:
    estimator = scenario.estimator
    return Options(
        states,
        estimator.gate_false_alarm,
        estimator.lost_after_s,
        estimator.angular_accel_deg_per_s2 * DEG,
    )


def rounding_variance(gyros: Mapping[str, Rates]) -> float:
    """Of the attitude by the gyros, from their last count."""
    return max((gyro.quantum for gyro in gyros.values()), default=0.0) ** 2 / 12


def aiding_samples(flight: Flight, name: str) -> Aiding | None:
    """The usable samples of any sensor but a gyro, or None if there are none."""
    sensor, batch = flight.scenario.sensors[name], _on_time(flight, name)
    if batch is None or not isinstance(sensor, CosineSensor):
        return attitude_samples(flight, name)
    ref = _references(flight.scenario, sensor, batch)
    rows = np.isfinite(batch["cosine"]) & _usable(ref) & ~_stuck(batch["cosine"][:, None])
    t, cosine = batch["t"][rows], batch["cosine"][rows]
    return Cosines(t, cosine, unit(ref[rows]), sensor.noise, **_common(sensor)) if len(t) else None


def attitude_samples(flight: Flight, name: str) -> Samples | None:
    """The usable samples of an attitude, a direction or a vector, or None if there are none."""
    sensor, batch = flight.scenario.sensors[name], _on_time(flight, name)
    if batch is None or not isinstance(sensor, QuaternionSensor | DirectionSensor | ScaledSensor):
        return None
    common = _common(sensor)
    if isinstance(sensor, QuaternionSensor):
        batch = batch.where(_usable(batch["q"]) & ~_stuck(batch["q"]))
        cov = _tracker_covariances(batch, sensor)
        q = batch["q"]
        if sensor.is_aberrated and flight.scenario.estimator.correct_aberration:
            aberrate(q := q.copy(), -_references(flight.scenario, sensor, batch))
        return Attitudes(batch["t"], q, cov, **common) if len(cov) else None
    ref = _references(flight.scenario, sensor, batch)
    rows = _usable(batch["obs"]) & _usable(ref) & ~_stuck(batch["obs"])
    t, obs, ref = batch["t"][rows], batch["obs"][rows], ref[rows]
    if not len(t):
        return None
    if not isinstance(sensor, ScaledSensor):
        return Directions(t, unit(obs), unit(ref), sensor.noise, **common)
    if np.median(np.linalg.norm([obs, ref], axis=2), axis=1).max() >= sensor.longest:
        # Not in the sensor's unit, so only the direction counts, as in flight.
        return Directions(t, unit(obs), unit(ref), sensor.noise / sensor.typical, **common)
    for error in ("bias", "scale"):
        common[error], common[f"{error}_sigma"], _ = _in_si(sensor.errors()[error])
    return Fields(t, obs, ref, sensor.noise, **common)


def why_no_samples(flight: Flight, name: str) -> str:
    """Why `attitude_samples` gives None, to follow the sensor's name."""
    if aiding_samples(flight, name) is None:
        return "has no valid samples"
    return "measures only a cosine, which this method cannot use"


def gyro_rates(flight: Flight, name: str | None = None) -> Rates | None:
    """The samples of a gyro, by default the estimator's first, or None if there are none."""
    name = name or flight.scenario.gyro_name
    if name is None or (batch := _on_time(flight, name)) is None:
        return None
    gyro = flight.scenario.sensors[name]
    assert measures_rate(gyro)
    limit = (gyro.saturation_deg_per_s or np.inf) * DEG * (1 - 1e-9)
    usable = (np.abs(batch["rate"]).max(axis=1) < limit) & (batch["dt"] > 0)
    batch = batch.where(usable & ~(_stuck(batch["rate"]) & any(gyro.arw_rad_per_sqrt_s)))
    priors, matrices = gyro.errors(), np.zeros((3, 3, 3))
    bias, bias_sigma, rrw = _in_si(priors["bias"])
    matrices[:, range(3), range(3)] = _in_si(priors["scale"])
    matrices[:, *OFF_DIAGONAL] = _in_si(priors["misalignment"])
    rates = Rates(
        batch["t"],
        batch["dt"],
        batch["rate"],
        arw=np.array(gyro.arw_rad_per_sqrt_s),
        rrw=rrw,
        bias_sigma=bias_sigma,
        bias=bias,
        errors=matrices[0],
        errors_sigma=matrices[1],
        errors_walk=matrices[2],
        mount=np.array(gyro.mount),
        quantum=gyro.quantisation_urad * URAD,
        clock_offset_sigma=gyro.clock_offset_sigma_s,
        correlated=gyro.gauss_markov_terms(),
        priors=_other_errors(gyro),
    )
    return rates if len(batch) else None


def _on_time(flight: Flight, name: str) -> Batch | None:
    batch, offset_s = flight.samples(name), flight.scenario.sensors[name].clock_offset_s
    if batch is not None and offset_s:
        batch.columns["t"] = batch["t"] - offset_s
    return batch


def _common(sensor: AttitudeSensor) -> dict[str, Any]:
    return {
        "mount": np.array(sensor.mount),
        "clock_offset_sigma": sensor.clock_offset_sigma_s,
        "correlated": sensor.gauss_markov_terms(),
        "priors": _other_errors(sensor),
    }


def _other_errors(sensor: Sensor) -> dict[str, Prior]:
    """Those for which the samples have no field. The filter takes them as they are."""
    return {name: prior for name, prior in sensor.errors().items() if name not in _NAMED_ERRORS}


def _in_si(prior: Prior) -> Floats:
    """A row each of the means, the sigmas and the random walks."""
    mean, sigma = np.array([prior.mean, prior.sigma]) * prior.unit
    return np.array([mean, sigma, np.zeros_like(mean) + prior.walk])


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


def _references(scenario: Scenario, sensor: AttitudeSensor, batch: Batch) -> Floats:
    """The messages' `ref` or `velocity`, and where they lack it, that of the orbit."""
    name = modelled_field(sensor) or "ref"
    ref = batch[name].copy() if name in batch.columns else np.full((len(batch), 3), np.nan)
    absent = np.isnan(ref[:, 0])
    if absent.any():
        ref[absent] = model_of(sensor, Surroundings(scenario).at(batch["t"][absent]))
    return ref
