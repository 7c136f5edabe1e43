"""A calibration as scenario keys, each with its uncertainty and with what the data cannot tell."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Final, Literal

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.devices.kinds import ScaledSensor
from starloop.fsw.devices.sensor import Sensor
from starloop.fsw.units import ARCSEC, DEG, URAD
from starloop.tools.analysis.fit.calibration import Calibration
from starloop.tools.analysis.fit.equations import gyro_matrix_by_step
from starloop.tools.analysis.fit.model import Key
from starloop.tools.analysis.fit.noise import Level
from starloop.tools.analysis.fit.statement import Statement, gyro_matrix, key_of, unit_of
from starloop.tools.analysis.fit.telemetry import TRUTH
from starloop.tools.ground.samples import (
    OFF_DIAGONAL,
    Attitudes,
    Fields,
    Mask,
    Rates,
    Samples,
    matrix,
    quaternion,
    rotation_vector,
)

# The estimator is linear in a misalignment, so it is given no wider a prior than this.
_WIDEST_TURN: Final = 3 * DEG
_UNKNOWN_TURN: Final = 30 * DEG
# A noise level whose logarithm is known worse than this is only an order of magnitude.
_ROUGH_LEVEL: Final = 0.7
# A gyro's scatter that is this many e-folds from white noise of the fitted size is something else.
_OTHER_THAN_WHITE: Final = 0.25
UPPER_BOUND: Final = (
    "the gyro's own noise, for which this is an upper bound: its samples do not scatter as white "
    "noise of this size, so it also covers motion between them; faster samples, or data at rest, "
    "would reveal it"
)
_AGREES: Final = "the data does not contradict it"


@dataclass(frozen=True)
class Finding:
    """One key of a sensor. `sigma` is in its unit, or for a mount in arcsec about the body axes."""

    sensor: str
    key: str
    value: Any
    sigma: Any = None
    note: str = ""
    unobservable: str = ""
    """What of it the data cannot tell, and the manoeuvre that would reveal that."""
    contradicts: bool = False
    """Whether the data rules out the value that the scenario states."""


def findings(calibrations: Sequence[Calibration], statement: Statement) -> Iterator[Finding]:
    for number, calibration in enumerate(calibrations):
        for name, data in calibration.model.sensors.items():
            if name != TRUTH and (not number or isinstance(data, Rates)):
                yield from _Sensor(calibration, statement, name).findings()


class _Sensor:
    def __init__(self, calibration: Calibration, statement: Statement, name: str) -> None:
        self.calibration, self.statement, self.name = calibration, statement, name
        self.solution, self.model = calibration.solution, calibration.model
        self.data, self.stated = self.model.sensors[name], statement.scenario.sensors[name]
        self.kept = statement.kept.get(name, {})

    def findings(self) -> Iterator[Finding]:
        for found in self._constants():
            # A kept value went into the fit, so the fit is no independent measure of it.
            if found.key in self.kept and found.sigma is not None and not found.contradicts:
                found = Finding(self.name, found.key, self.kept[found.key], note=_AGREES)
            yield found
        yield from (
            self._walks(self.data) if isinstance(self.data, Rates) else self._noise(self.data)
        )

    def _constants(self) -> Iterator[Finding]:
        yield from self._mount()
        yield from self._clock()
        if isinstance(self.data, Rates):
            yield from self._gyro_matrix(self.data)
            wander = float(np.ptp(self.data.t)) ** 0.5 * self.data.rrw
            yield from self._bias(wander, self._hidden_rate(self.data))
        if isinstance(self.data, Fields):
            yield from self._bias(0.0)
            key = Key(self.name, "scale")
            why = "turns that take the vector through both signs of that axis"
            yield from self._pair(key, self.model.value(key), self.solution.sigma(key), why)

    def _mount(self) -> Iterator[Finding]:
        calibration, key = self.calibration, Key(self.name, "mount")
        places, frame = self.solution.places, calibration.frame
        own = calibration.to_body @ places.select(key)
        against_frame = own - calibration.to_body @ places.select(Key(frame, "mount"))
        mount = calibration.to_body @ self.model.value(key)
        if isinstance(self.data, Rates) and "misalignment_urad" in self.kept:
            mount = mount @ self.statement.value(key).T @ matrix(np.array(self.stated.mount))
        if self.name == frame:
            note = "defines the body axes"
            if frame != self.model.anchor:
                note = f"the body axes, to within the ± of the mount of {self.model.anchor}"
            yield Finding(self.name, "mount", list(self.stated.mount), note=note)
        else:
            sigma = self.solution.spread(against_frame)
            yield Finding(
                self.name,
                "mount",
                quaternion(mount),
                sigma / ARCSEC,
                "arcsec about the body axes",
                self._open_turns(against_frame),
                key in self.solution.contradicted,
            )
        if isinstance(self.data, Rates):
            return
        # The estimator's priors are independent. A turn that all sensors share would hide how well
        # they are tied to each other, so the anchor stays fixed and the gyro's prior has that turn.
        sigma = self.solution.spread(own)
        if "mount" in self.kept:
            sigma = np.hypot(sigma, rotation_vector(mount @ self.statement.value(key).T))
        note = f"against {self.model.anchor}" if frame != self.model.anchor else ""
        if sigma.max() > 1e-4 * ARCSEC:
            sigma = np.minimum(sigma, _WIDEST_TURN) / ARCSEC
            yield Finding(self.name, "misalignment_sigma_arcsec", sigma, note=note)

    def _open_turns(self, rows: Floats) -> str:
        variances, axes = np.linalg.eigh(rows @ self.solution.cov @ rows.T)
        if variances[-1] < _WIDEST_TURN**2:
            return ""
        if variances[-2] > _UNKNOWN_TURN**2:
            return "its turn about any axis; slews about two axes would reveal it"
        axis = axes[:, -1] * np.sign(axes[np.abs(axes[:, -1]).argmax(), -1])
        text = f"its turn about the body axis {(axis.round(2) + 0.0).tolist()}"
        if variances[-1] < _UNKNOWN_TURN**2:
            text += f" to better than {variances[-1] ** 0.5 / DEG:.0f}°"
        if variances[-2] > _WIDEST_TURN**2:
            text += f", nor about the others to better than {variances[-2] ** 0.5 / DEG:.0f}°"
        return f"{text}; a slew about another axis would reveal it"

    def _clock(self) -> Iterator[Finding]:
        key = Key(self.name, "offset")
        if self.name == self.calibration.clock:
            yield Finding(
                self.name, "clock_offset_s", self.stated.clock_offset_s, note="defines the time"
            )
            return
        why = "a change of rate, as at the start of a slew,"
        yield from self._pair(key, self.model.value(key), self.solution.sigma(key), why)

    def _bias(self, wander: Floats | float, hidden: Floats | float = 0.0) -> Iterator[Finding]:
        """The filter ends with the last value of a wandering bias; the sigma covers the first."""
        key, why = Key(self.name, "bias"), "slews about two axes"
        sigma = np.hypot(self.solution.sigma(key), wander)
        yield from self._pair(
            key, self.model.value(key), np.hypot(sigma, hidden), why, hidden > sigma
        )

    def _hidden_rate(self, gyro: Rates) -> Floats:
        """A turn of the gyro across a steady rate shortens that rate, in the second order."""
        rate, rows = np.median(gyro.rate, axis=0) - gyro.bias, self.solution.places.select
        cov = rows(key := Key(self.name, "mount")) @ self.solution.cov @ rows(key).T
        along = matrix(gyro.mount) @ rate / (np.linalg.norm(rate) + 1e-300)
        return np.asarray(np.abs(rate) * min((np.trace(cov) - along @ cov @ along) / 2, 1.0))

    def _gyro_matrix(self, gyro: Rates) -> Iterator[Finding]:
        """With a mount that stays, the misalignments hold the turn from it."""
        scale, skew, mount = (Key(self.name, kind) for kind in ("scale", "skew", "mount"))
        whole, solution = np.eye(3) + gyro.errors, self.solution
        fitted = self.calibration.to_body @ self.model.value(mount)
        if "mount" in self.kept and mount not in solution.contradicted:
            whole = whole @ fitted.T @ matrix(np.array(self.stated.mount))
        if "misalignment_urad" in self.kept:
            whole = whole @ gyro_matrix(self.stated) / np.diag(gyro_matrix(self.stated))
        by_step = gyro_matrix_by_step(gyro, self.name, solution.places)
        sigmas = priors = solution.spread(by_step)
        if self.name == self.calibration.frame:
            # In the gyro's own axes its matrix holds no turn; the other mounts' ± have that.
            sigmas = solution.spread(by_step * ~solution.places.select(mount).any(axis=0))
        why = "a turn about that axis that starts and stops"
        if not self.calibration.handed:
            unknown = "whether one axis is reversed; turns about all three axes would reveal it"
            yield Finding(self.name, "type", self.stated.type, unobservable=unknown)
        yield from self._pair(scale, np.diag(whole) - 1, np.diag(sigmas), why)
        pairs = [
            pair for pair, open_ in zip(("xy", "xz", "yz"), self._open(skew), strict=True) if open_
        ]
        yield Finding(
            self.name,
            "misalignment_urad",
            (whole - np.eye(3))[OFF_DIAGONAL] / URAD,
            sigmas[OFF_DIAGONAL] / URAD,
            unobservable=f"{', '.join(pairs)}; turns about all three axes would reveal it"
            if pairs
            else "",
            contradicts=skew in solution.contradicted,
        )
        by_axis = priors[OFF_DIAGONAL][[[0, 1], [2, 3], [4, 5]]].max(axis=1)
        note = f"against {self.model.anchor}" if self.name == self.calibration.frame else ""
        yield Finding(
            self.name,
            "misalignment_sigma_urad",
            np.minimum(by_axis, _WIDEST_TURN) / URAD,
            note=note,
        )

    def _open(self, key: Key) -> Mask:
        return self.solution.unobserved(key) | self.solution.unobservable.get(
            key, np.zeros((0, 1))
        ).any(axis=0)

    def _pair(
        self, key: Key, value: Floats, sigma: Floats, remedy: str, unknown: Mask | bool = False
    ) -> Iterator[Finding]:
        """A constant, and its uncertainty as the estimator's prior."""
        unit, name = unit_of(self.stated, key), key_of(self.stated, key)
        unknown = self._open(key) | unknown
        which = "it" if key.size == 1 else ", ".join(np.array(list("xyz"))[unknown])
        unobservable = f"{which}; {remedy} would reveal it" if unknown.any() else ""
        found = Finding(self.name, name, (value / unit).squeeze(), (sigma / unit).squeeze())
        yield replace(
            found, unobservable=unobservable, contradicts=key in self.solution.contradicted
        )
        if name in self.kept:
            sigma = np.hypot(sigma, value - self.statement.value(key))
        sigma = np.minimum(sigma, 1.0) if key.kind == "offset" else sigma
        if sigma.max() > 1e-9 * unit:
            yield Finding(self.name, key_of(self.stated, key, sigma=True), (sigma / unit).squeeze())

    def _walks(self, gyro: Rates) -> Iterator[Finding]:
        rough = "more than its order of magnitude; {} would reveal it"
        error = self.calibration.errors[Level(self.name, "arw")]
        found = self._level("arw_rad_per_sqrt_s", np.asarray(gyro.arw), error)
        # The walk is the model's only place for motion that the gyro's samples do not resolve.
        scatter, unwhite = self.calibration.own_walk
        excess = np.log(np.mean(gyro.arw) / np.mean(scatter)) - 4 * error
        if max(excess, unwhite) > _OTHER_THAN_WHITE:
            found = replace(found, note="as the filter needs it", unobservable=UPPER_BOUND)
        elif error > _ROUGH_LEVEL:
            found = replace(found, unobservable=rough.format("more data"))
        yield found
        error = self.calibration.errors[Level(self.name, "rrw")]
        found = self._level("rrw_rad_per_s_sqrt_s", np.asarray(np.mean(gyro.rrw)), error)
        yield replace(
            found, unobservable=rough.format("hours of data") if error > _ROUGH_LEVEL else ""
        )

    def _noise(self, sensor: Samples) -> Iterator[Finding]:
        errors, per_axis = self.calibration.errors, isinstance(sensor, Attitudes)
        axes = range(3) if per_axis else [None]

        def error(kind: Literal["white", "correlated"], term: int = 0) -> Floats:
            return np.array([errors[Level(self.name, kind, a, term)] for a in axes]).squeeze()

        key, unit = _noise_key(self.stated, sensor)
        white = sensor.white() * sensor.length() / unit
        yield self._level(key, white if per_axis else white[0], error("white"))
        values, sigmas = [], []
        for term, (sigma, tau) in enumerate(sensor.correlated):
            size = np.asarray(sigma if per_axis else np.max(sigma)) / ARCSEC
            values.append({"sigma_arcsec": size, "tau_s": tau})
            tau_error = errors[Level(self.name, "tau", None, term)]
            sigmas.append(
                {"sigma_arcsec": size * error("correlated", term), "tau_s": tau * tau_error}
            )
        yield Finding(
            self.name, "correlated", values, sigmas or None, "" if values else "none shows"
        )

    def _level(self, key: str, value: Floats, error: Floats | float) -> Finding:
        apart = np.abs(np.log(np.maximum(getattr(self.stated, key), 1e-30) / value))
        contradicts = key in self.kept and bool(np.any(apart > np.log(1.25) + 4 * error))
        return Finding(self.name, key, value, value * error, contradicts=contradicts)


def _noise_key(stated: Sensor, sensor: Samples) -> tuple[str, float]:
    if isinstance(sensor, Attitudes):
        return "attitude_sigma_arcsec", ARCSEC
    if not isinstance(stated, ScaledSensor):
        return "sigma_arcsec", ARCSEC
    bias = Key("", "bias")
    unit = unit_of(stated, bias) / (1.0 if isinstance(sensor, Fields) else stated.typical)
    return key_of(stated, bias, sigma=True).removeprefix("bias_"), unit
