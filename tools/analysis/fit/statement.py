"""What the given scenario states: which keys stay, and what they mean for the fit."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Final

import numpy as np
from scipy.linalg import polar

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError, suggest
from starloop.fsw.devices.sensor import Sensor
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import DEG_PER_SQRT_H
from starloop.tools.analysis.fit.constants import Given, StatedValue
from starloop.tools.analysis.fit.model import SKEW, Key, SensorModel
from starloop.tools.ground.samples import OFF_DIAGONAL, Rates, matrix

# What `--refit` can name, and how the keys of each begin.
GROUPS: Final = {
    "mount": ("mount", "misalignment_sigma_", "misalignment_urad"),
    "clock": ("clock_offset_",),
    "bias": ("bias",),
    "scale": ("scale_ppm", "scale_sigma_ppm"),
    "noise": ("attitude_sigma_", "sigma", "correlated", "arw_", "rrw_", "bias_instability_"),
    "rate": ("rate_hz",),
}
_ERRORS: Final = {"mount": "theta", "offset": "clock_offset", "skew": "misalignment"}
# A gyro whose mount stays may still be misaligned by about this much.
_GYRO_MISALIGNMENT: Final = 0.01


@dataclass(frozen=True)
class Statement:
    """`kept` has, by sensor, the keys that are stated and are not to be fitted again."""

    scenario: Scenario
    kept: Mapping[str, Mapping[str, Any]]

    def keeps(self, key: Key) -> bool:
        return key_of(self.scenario.sensors.get(key.sensor), key) in self.kept.get(key.sensor, ())

    def value(self, key: Key) -> Floats:
        """As `SensorModel.value` has it: a gyro's mount holds any turn that its matrix makes."""
        if (sensor := self.scenario.sensors.get(key.sensor)) is None:
            return np.eye(3) if key.kind == "mount" else np.zeros(key.size)
        if sensor.measures == "rate" and key.kind in ("mount", "scale", "skew"):
            turn, stretch = polar(gyro_matrix(sensor), "left")
            parts = {"scale": np.diag(stretch) - 1, "skew": stretch[SKEW]}
            return np.array(parts.get(key.kind, matrix(np.array(sensor.mount)) @ turn.T))
        if key.kind == "mount":
            return matrix(np.array(sensor.mount))
        prior = sensor.errors()[_ERRORS.get(key.kind, key.kind)]
        return np.asarray(np.multiply(prior.mean, prior.unit))

    def given(self, model: SensorModel, clock: str, fixed_frame: bool) -> Given:
        """Without a `fixed_frame` the gyro's mount only says what the body axes are."""
        nominal, kept = {}, {}
        for key in model.constants(clock):
            start = model.value(key)
            nominal[key] = start if key.kind == "mount" else self.value(key)
            if key.kind == "scale":
                nominal[key] = np.where((start < -1) & (nominal[key] > -1), -2, nominal[key])
            if key.kind == "offset" and abs(start - nominal[key]) > 0.5:
                nominal[key] = start
            if self.keeps(key) and (fixed_frame or key.kind != "mount"):
                kept[key] = StatedValue(self.value(key), self._sigma(key, model))
        return Given(clock, nominal, kept)

    def _sigma(self, key: Key, model: SensorModel) -> Floats:
        errors = self.scenario.sensors[key.sensor].errors()
        if key.kind == "mount" and isinstance(model.sensors[key.sensor], Rates):
            key = Key(key.sensor, "skew")
            if not any(name.startswith("misalignment_") for name in self.kept[key.sensor]):
                return np.full(3, _GYRO_MISALIGNMENT)
        prior = errors[_ERRORS.get(key.kind, key.kind)]
        sigma = np.array(prior.sigma) * prior.unit
        return np.full(3, sigma.max()) if key.kind == "skew" else sigma


def kept_keys(tables: Mapping[str, Any], refit: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Each of `refit` is `all`, a sensor, one of GROUPS, or a sensor and a group with a dot."""
    kept = {name: dict(keys) for name, keys in tables.items()}
    for keys in kept.values():
        if (arw := keys.pop("arw_deg_per_sqrt_h", None)) is not None:
            keys["arw_rad_per_sqrt_s"] = np.multiply(arw, DEG_PER_SQRT_H).tolist()
    choices = {"all": (list(kept), list(GROUPS))} | {g: (list(kept), [g]) for g in GROUPS}
    choices |= {f"{name}.{g}": ([name], [g]) for name in kept for g in GROUPS}
    choices |= {name: ([name], list(GROUPS)) for name in kept}
    for word in refit:
        if word not in choices:
            plain = [choice for choice in choices if "." in word or "." not in choice]
            raise InputError(f"--refit {word}: no such sensor or keys; {suggest(word, plain)}")
        names, groups = choices[word]
        starts = tuple(start for group in groups for start in GROUPS[group])
        for name in names:
            kept[name] = {k: v for k, v in kept[name].items() if not k.startswith(starts)}
    return kept


def key_of(sensor: Sensor | None, key: Key, sigma: bool = False) -> str:
    """The scenario's key for a constant, or for its uncertainty."""
    if sensor is None or (key.kind == "mount" and not sigma):
        return key.kind
    stem = {"offset": "clock_offset", "mount": "misalignment", "skew": "misalignment"}
    stem_of = stem.get(key.kind, key.kind)
    own = next(name for name in type(sensor).model_fields if name.startswith(f"{stem_of}_sigma"))
    return own if sigma else own.replace("_sigma", "")


def unit_of(sensor: Sensor, key: Key) -> float:
    """Of that key, in SI units."""
    turned_gyro = key.kind == "mount" and sensor.measures == "rate"
    return sensor.errors()["misalignment" if turned_gyro else _ERRORS.get(key.kind, key.kind)].unit


def gyro_matrix(gyro: Sensor) -> Floats:
    scale, misalignment = gyro.errors()["scale"], gyro.errors()["misalignment"]
    stated = np.eye(3) + np.diag(scale.mean) * scale.unit
    stated[OFF_DIAGONAL] = np.array(misalignment.mean) * misalignment.unit
    return stated
