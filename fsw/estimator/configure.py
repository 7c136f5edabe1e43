"""A scenario, written into the estimator's memory."""

import itertools
import math
from typing import Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.devices.gyro import Gyro
from starloop.fsw.devices.kinds import AttitudeSensor
from starloop.fsw.devices.mag import Mag
from starloop.fsw.devices.sensor import Sensor as SensorBase
from starloop.fsw.devices.tracker import Tracker
from starloop.fsw.estimator import gyro as gyros
from starloop.fsw.estimator import memory as layout
from starloop.fsw.estimator.filter import BIAS, MAX_STATES
from starloop.fsw.estimator.measurements import DIRECTION, FIELD, GYRO, QUATERNION
from starloop.fsw.estimator.timeline import WAYPOINT_S, saved_rows
from starloop.fsw.keys import normalised
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.jit import Record, Records, aligned_zeros
from starloop.fsw.maths.statistics import chi2_limits
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import ARCSEC, DEG, DEG_PER_H, NT, PPM, URAD

# Calibration states of each filter.
_SIZES: Final = {"mekf6": (0,), "mekf9": (3,), "mekf15": (9,), "mmae": (0, 3, 9), "imm": (0, 3, 9)}
# Lam and Crassidis eq. 35, with the third row from eq. 34.
_PAPER_TRANSITION: Final = ((0.9, 0.005, 0.095), (0.0033, 0.9333, 0.0633), (0.0667, 0.1333, 0.8))
_NO_GYRO: Final = Gyro(bias_sigma_deg_per_h=(0.0, 0.0, 0.0), rrw_rad_per_s_sqrt_s=(0.0, 0.0, 0.0))
# Beyond this attitude error (rad, 1σ) the filter starts afresh rather than linearise.
_LOST_SIGMA: Final = 0.35

# A sensor may take this much longer over its first message before it counts as stale.
_FIRST_MESSAGE_S: Final = 2.0

# The noise grids: the ratio of neighbours, the scenario's place, and a level for it if that is 0.
_GRID_RATIOS: Final = (1.6, 10.0, 10.0)
_GRID_NOMINAL: Final = (3, 1, 0)
_GRID_FLOORS: Final = (1e-8, 1e-11, 0.05 * PPM)
_NOMINAL_PRIOR: Final = 0.9


def configured(scenario: Scenario, first_tick: int = 0) -> Records:
    """An array of one memory, ready for `loop.run`."""
    memories = aligned_zeros(1, layout.MEMORY)
    memory = memories[0]
    chosen = scenario.sensors.get(scenario.gyro_name or "")
    gyro = chosen if isinstance(chosen, Gyro) else _NO_GYRO
    memory["tick"] = first_tick
    _set_bank(memory["bank"], scenario, gyro, _set_sensors(memory, scenario))
    _set_axes(memory, scenario, gyro)
    _set_limits(memory, scenario, gyro)
    _set_windows(memory, scenario, gyro)
    if scenario.estimator.identify_noise and scenario.gyro_name:
        _set_identifier(memory["identifier"], memory["bank"])
    return memories


def _set_sensors(memory: Record, scenario: Scenario) -> list[float]:
    """Returns the prior σ of each extra state."""
    extras: list[float] = []
    start = memory["tick"] / scenario.estimator.rate_hz + _FIRST_MESSAGE_S
    for number, (name, sensor) in enumerate(scenario.sensors.items()):
        record, monitor = memory["sensors"][number], memory["monitors"][number]
        record["kind"], record["mount"] = GYRO, normalised(sensor.mount)
        record["period"] = 1 / sensor.rate_hz
        monitor["arrived_t"], monitor["last_t"] = start + sensor.latency_s + sensor.phase_s, -np.inf
        memory["watches"][number]["heard_t"] = memory["watches"][number]["fused_t"] = -np.inf
        if not isinstance(sensor, AttitudeSensor):
            monitor["disabled"] = name != scenario.gyro_name
            continue
        alignment = np.array(sensor.misalignment_sigma_arcsec) * ARCSEC
        record["align_variance"] = alignment @ alignment
        if scenario.estimator.align and alignment.any():
            record["align_at"] = 6 + len(extras)
            extras += list(alignment)
        if isinstance(sensor, Mag):
            bias = np.array(sensor.bias_sigma_nt) * NT
            record["kind"], record["sigma"] = FIELD, sensor.sigma_nt * NT
            record["bias"], record["bias_variance"] = np.array(sensor.bias_nt) * NT, bias @ bias
            record["gain"] = 1 + np.array(sensor.scale_ppm) * PPM
            if bias.any():
                record["bias_at"] = 6 + len(extras)
                extras += list(bias)
        elif isinstance(sensor, Tracker):
            record["kind"] = QUATERNION
            record["sigma"] = (sensor.vendor_sigma_arcsec or sensor.sigma_arcsec) * ARCSEC
            record["cov"] = np.diag((np.array(sensor.attitude_sigma_arcsec) * ARCSEC) ** 2).ravel()
        else:
            record["kind"], record["sigma"] = DIRECTION, sensor.noise
    return extras


def _set_bank(bank: Record, scenario: Scenario, gyro: Gyro, extras: list[float]) -> None:
    options, scale_at = scenario.estimator, 6 + len(extras)

    def states(bias: Floats, scale: Floats, misalignment: Floats) -> Floats:
        x = np.zeros(MAX_STATES)
        x[BIAS : BIAS + 3], x[scale_at : scale_at + 3] = bias, scale * PPM
        x[scale_at + 3 : scale_at + 9] = misalignment * URAD
        return x

    bank["prior"] = states(
        np.array(gyro.bias_deg_per_h) * DEG_PER_H,
        np.array(gyro.scale_ppm),
        np.array(gyro.misalignment_urad),
    )
    sigmas = states(
        np.array(gyro.bias_sigma_deg_per_h) * DEG_PER_H,
        np.array(gyro.scale_sigma_ppm),
        np.repeat(gyro.misalignment_sigma_urad, 2),
    )
    walks = states(
        np.array(gyro.rrw_rad_per_s_sqrt_s),
        np.array(gyro.scale_walk_ppm_per_sqrt_s),
        np.array(gyro.misalignment_walk_urad_per_sqrt_s),
    )
    sigmas[6:scale_at], walks[:3] = extras, gyro.arw_rad_per_sqrt_s
    bank["prior_variance"], bank["count"] = sigmas**2, len(_SIZES[options.kind])
    for f, size in zip(bank["filters"], _SIZES[options.kind], strict=False):
        f["n"], f["scale_at"], f["walk"] = scale_at + size, scale_at, walks**2
        f["mount"] = _mount_matrix(gyro)

    bank["switches"], bank["mixes_states"] = options.kind == "imm", options.mixing == "states"
    if options.transition is None:
        bank["mean_stay"] = options.mean_stay_s
    else:
        rows = np.array(_PAPER_TRANSITION if options.transition == "paper" else options.transition)
        bank["transition"] = rows / rows.sum(axis=1, keepdims=True)


def _set_axes(memory: Record, scenario: Scenario, gyro: Gyro) -> None:
    axes = memory["bank"]["filters"]["axes"]
    axes[:], axes[:, BIAS // 3] = np.eye(3).ravel(), _mount_matrix(gyro)
    for sensor, at in zip(scenario.sensors.values(), memory["sensors"]["bias_at"], strict=False):
        if at:
            axes[:, at // 3] = _mount_matrix(sensor)


def _set_limits(memory: Record, scenario: Scenario, gyro: Gyro) -> None:
    settings, track, options = memory["settings"], memory["track"], scenario.estimator
    settings["rate_hz"], settings["status_ticks"] = options.rate_hz, max(round(options.rate_hz), 1)
    settings["max_delay"], settings["lost_after"] = options.max_delay_s, options.lost_after_s
    settings["valid_variance"] = (options.valid_sigma_deg * DEG) ** 2
    settings["lost_variance"] = max(_LOST_SIGMA, 2 * options.valid_sigma_deg * DEG) ** 2
    settings["quantum_variance"] = (gyro.quantisation_urad * URAD) ** 2 / 12
    settings["limits"] = chi2_limits(options.gate_false_alarm, layout.MAX_TASTE_DOF)
    settings["n_sensors"] = len(scenario.sensors)
    names = list(scenario.sensors)
    settings["gyro"] = names.index(scenario.gyro_name) if scenario.gyro_name else -1
    track["mount"], track["arw"] = _mount_matrix(gyro), max(gyro.arw_rad_per_sqrt_s)
    track["quantum"] = gyro.quantisation_urad * URAD
    track["saturation"] = (gyro.saturation_deg_per_s or math.inf) * DEG
    track["acceleration"] = options.angular_accel_deg_per_s2 * DEG


def _set_windows(memory: Record, scenario: Scenario, gyro: Gyro) -> None:
    """Size the rings for twice the nominal rates. Small rings stay in the processor's cache."""
    settings, line, bank = memory["settings"], memory["timeline"], memory["bank"]
    window = scenario.estimator.max_delay_s + 1 / scenario.estimator.rate_hz + gyro.latency_s
    span = window + 1.5 / gyro.rate_hz + 1.0
    samples = _power_of_two(2 * span * gyro.rate_hz, 4096, gyros.MAX_SAMPLES)
    settings["window"], settings["max_window"] = window, max(0.5 * samples / gyro.rate_hz, 1e-3)
    memory["track"]["mask"] = samples - 1

    line["slot_rows"] = sum(saved_rows(int(n)) for n in bank["filters"]["n"][: bank["count"]])
    room = min(layout.POOL_ROWS // line["slot_rows"], layout.SAVED_WATCHES // len(scenario.sensors))
    per_s = 1 / WAYPOINT_S + sum(sensor.rate_hz for sensor in scenario.attitude_sensors.values())
    line["mask"] = _power_of_two(2 * span * per_s, 256, min(room - 1, layout.MAX_ENTRIES)) - 1


def _set_identifier(inner: Record, bank: Record) -> None:
    largest = bank["filters"][bank["count"] - 1]
    firsts = (0, BIAS, int(largest["scale_at"]))
    walk = largest["walk"].copy()
    for axis, first in enumerate(firsts):
        if not walk[first : first + 3].any():
            walk[first : first + 3] = _GRID_FLOORS[axis] ** 2
        inner["nominal"][axis] = math.sqrt(walk[first : first + 3].max())
    levels = np.array(list(itertools.product(*map(range, layout.NOISE_GRID))))
    factors = np.array(_GRID_RATIOS) ** (levels - _GRID_NOMINAL)
    inner["enabled"], inner["nominal_walk"], inner["levels"] = True, walk, levels
    inner["lowest"], inner["ratio"] = factors[0], _GRID_RATIOS
    others = (1 - _NOMINAL_PRIOR) / (np.array(layout.NOISE_GRID) - 1)
    prior = np.where(levels == _GRID_NOMINAL, _NOMINAL_PRIOR, others).prod(axis=1)
    inner["prior"] = inner["weights"] = prior

    filters = inner["filters"]
    for name in ("n", "scale_at", "mount", "axes"):
        filters[name] = largest[name]
    filters["x"], filters["walk"] = bank["prior"], walk
    for axis, first in enumerate(firsts):
        filters["walk"][:, first : first + 3] *= factors[:, [axis]] ** 2


def _mount_matrix(sensor: SensorBase) -> Floats:
    return np.ravel(rot.matrix(rot.quat(normalised(sensor.mount))))


def _power_of_two(wanted: float, least: int, most: int) -> int:
    return int(min(2 ** math.ceil(math.log2(max(wanted, least))), 2 ** math.floor(math.log2(most))))
