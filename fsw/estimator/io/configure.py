"""A scenario, written into the estimator's memory."""

import itertools
import math
from typing import Final

import numpy as np

from starloop.fsw.devices.kinds import AttitudeSensor, QuaternionSensor, ScaledSensor
from starloop.fsw.estimator.fdir.alarms import Monitor
from starloop.fsw.estimator.fdir.records import Unit
from starloop.fsw.estimator.filter.bank import Bank
from starloop.fsw.estimator.filter.noise import NOISE_GRID, Identifier
from starloop.fsw.estimator.io.sizing import (
    DESKTOP,
    TIERS,
    Capacity,
    filter_sizes,
    shapes,
    status_ticks,
    window,
)
from starloop.fsw.estimator.loop import Memory
from starloop.fsw.estimator.model.blocks import ARW, RRW, SCALE_WALK
from starloop.fsw.estimator.model.gyro import Track
from starloop.fsw.estimator.model.layout import Layout, Source
from starloop.fsw.estimator.model.records import Model
from starloop.fsw.estimator.settings import Settings
from starloop.fsw.estimator.timeline.admission import Spec
from starloop.fsw.jit.block import new_block
from starloop.fsw.jit.records import Array
from starloop.fsw.maths.statistics import chi2_limits
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import ARCSEC, DEG, PPM, URAD

# Lam and Crassidis eq. 35, with the third row from eq. 34.
_PAPER_TRANSITION: Final = ((0.9, 0.005, 0.095), (0.0033, 0.9333, 0.0633), (0.0667, 0.1333, 0.8))
# Beyond this attitude error (rad, 1σ) the filter starts afresh rather than linearise.
_LOST_SIGMA: Final = 0.35
# With no gyro: the jerk of the most agile filter (rad/s^2.5) and the rate before any data (rad/s).
# Neither may turn the body by much more than the last angle (rad) between two measurements.
_TOP_JERK: Final = 1e-3
_UNKNOWN_RATE: Final = 1.0
_TURN_PER_SAMPLE: Final = 0.1
# A sensor may take this much longer over its first message before it counts as stale.
_FIRST_MESSAGE_S: Final = 2.0

# The noise grids: the ratio of neighbours, the scenario's place, and a level for it if that is 0.
_GRID_LEVELS: Final = (ARW, RRW, SCALE_WALK)
_GRID_RATIOS: Final = (1.6, 10.0, 10.0)
_GRID_NOMINAL: Final = (3, 1, 0)
_GRID_FLOORS: Final = (1e-8, 1e-11, 0.05 * PPM)
_NOMINAL_PRIOR: Final = 0.9


def layout_of(scenario: Scenario) -> Layout:
    used = scenario.gyros.keys() | scenario.attitude_sensors.keys()
    sources = [Source.of(sensor, name in used) for name, sensor in scenario.sensors.items()]
    return Layout(sources, scenario.estimator.align, tunable=scenario.estimator.identify_noise)


def configured(scenario: Scenario, first_tick: int = 0, capacity: Capacity = DESKTOP) -> Memory:
    """A memory that is ready for `loop.run`."""
    layout = layout_of(scenario)
    memory = new_block(Memory, shapes(scenario, layout, capacity))
    core, memory.tick = memory.core, first_tick
    memory.timeline.mask = len(memory.timeline.entries) - 1
    layout.write(core.model)
    _set_sensors(memory.admission.specs, memory.health.monitors, scenario, first_tick)
    _set_gyros(core.tracks, core.model, scenario)
    _set_units(core.estimate.units, core.tracks, scenario)
    _set_bank(core.settings, core.estimate.bank, scenario, layout)
    _set_limits(core.settings, core.tracks, scenario)
    if len(memory.identifier.filters):
        _set_identifier(memory.identifier, core.settings, layout)
    return memory


def _set_sensors(
    specs: Array[Spec], monitors: Array[Monitor], scenario: Scenario, first_tick: int
) -> None:
    start = first_tick / scenario.estimator.rate_hz + _FIRST_MESSAGE_S
    for spec, monitor, (name, sensor) in zip(
        specs, monitors, scenario.sensors.items(), strict=True
    ):
        spec.used = name in scenario.gyros or name in scenario.attitude_sensors
        spec.clock_offset = sensor.clock_offset_s
        monitor.arrived_t, monitor.last_t = start + sensor.latency_s + sensor.phase_s, -np.inf
        if isinstance(sensor, AttitudeSensor):
            spec.sigma = sensor.noise
        else:
            monitor.disabled = name not in scenario.gyros
        if isinstance(sensor, QuaternionSensor):
            spec.cov[:] = np.diag((np.array(sensor.attitude_sigma_arcsec) * ARCSEC) ** 2).ravel()
        if isinstance(sensor, ScaledSensor):
            spec.longest, spec.typical = sensor.longest, sensor.typical


def _set_gyros(tracks: Array[Track], model: Model, scenario: Scenario) -> None:
    for track, number, gyro in zip(tracks, model.gyros, scenario.gyros.values(), strict=True):
        track.mask, track.mount[:] = len(track.samples) - 1, model.sensors[number].axes
        track.arw, track.quantum = max(gyro.arw_rad_per_sqrt_s), gyro.quantisation_urad * URAD
        track.saturation = (gyro.saturation_deg_per_s or math.inf) * DEG
        track.acceleration = scenario.estimator.angular_accel_deg_per_s2 * DEG
        track.latency = gyro.latency_s + max(gyro.clock_offset_s, 0)
        track.clock_sigma = gyro.clock_offset_sigma_s


def _set_units(units: Array[Unit], tracks: Array[Track], scenario: Scenario) -> None:
    """First the gyros, then their redundant channels."""
    first = len(scenario.gyros)
    units["gyro"][:first], units["channel"][:first] = range(first), -1
    for number, gyro in enumerate(scenario.gyros.values()):
        if count := len(axes := gyro.channel_matrix):
            solver, channels = np.linalg.pinv(axes), units[first : first + count]
            parity = np.eye(count) - axes @ solver
            tracks[number].parity[:count, :count] = parity
            # A channel that the others cannot check has no lever, and so is never suspected.
            checked = np.where(np.diag(parity) > 1e-3, np.diag(parity), np.inf)
            channels["gyro"], channels["channel"] = number, range(count)
            channels["lever"] = solver.T / checked[:, None]
            noise = max(gyro.arw_rad_per_sqrt_s) / min(np.sqrt(np.sum(solver**2) / 3), 1.0)
            channels["noise"] = max(noise, 1e-12) * np.sqrt(np.abs(np.diag(parity)))
            first += count


def _set_bank(settings: Settings, bank: Bank, scenario: Scenario, layout: Layout) -> None:
    options = scenario.estimator
    sizes, settings.count = filter_sizes(scenario, layout), len(TIERS[options.kind])
    settings.running, settings.sizes[: len(sizes)] = len(sizes), sizes
    bank.filters["levels"] = 1.0
    settings.switches = options.kind == "imm"
    settings.mixes_states = options.mixing == "states"
    if options.transition is None:
        settings.mean_stay = options.mean_stay_s
    else:
        rows = np.array(_PAPER_TRANSITION if options.transition == "paper" else options.transition)
        settings.transition[:] = rows / rows.sum(axis=1, keepdims=True)


def _set_limits(settings: Settings, tracks: Array[Track], scenario: Scenario) -> None:
    options = scenario.estimator
    settings.rate_hz, settings.status_ticks = options.rate_hz, status_ticks(scenario)
    settings.max_delay, settings.lost_after = options.max_delay_s, options.lost_after_s
    settings.valid_variance = (options.valid_sigma_deg * DEG) ** 2
    settings.lost_variance = max(_LOST_SIGMA, 2 * options.valid_sigma_deg * DEG) ** 2
    settings.quantum_variance = tracks["quantum"].max(initial=0) ** 2 / 12
    gates = settings.limits
    gates[:] = chi2_limits(options.gate_false_alarm, len(gates) - 1)
    false_alarm = options.integrity_false_alarm if options.gate_false_alarm else 0.0
    settings.test_limits[:] = limits = chi2_limits(false_alarm, 3)
    settings.test_sigmas = math.sqrt(limits[1])
    period = 1 / max(sensor.rate_hz for sensor in scenario.attitude_sensors.values())
    settings.top_jerk = min(_TOP_JERK, _TURN_PER_SAMPLE / period**2.5)
    settings.unknown_rate = min(_UNKNOWN_RATE, _TURN_PER_SAMPLE / period)
    rates = (gyro.rate_hz for gyro in scenario.gyros.values())
    held = (0.5 * (mask + 1) / rate for mask, rate in zip(tracks["mask"], rates, strict=True))
    settings.window, settings.max_window = window(scenario), min(held, default=math.inf)


def _set_identifier(inner: Identifier, settings: Settings, layout: Layout) -> None:
    """The levels are multiples of the scenario's, and are reported for the first gyro."""
    layout.write(inner.model)
    walks, sensors = inner.model.walks, inner.model.sensors
    for number in reversed(layout.gyros):
        gyro = sensors[number]
        bias, scale = walks["at"].searchsorted([gyro.at.bias, gyro.at.scale])
        densities = gyro.white, walks["density"][bias:][:3], walks["density"][scale:][:3]
        for axis, density in enumerate(densities):
            density += 0 if density.any() else _GRID_FLOORS[axis] ** 2
            inner.nominal[axis] = math.sqrt(density.max())
        gyro.bias_walk[:] = densities[1]
    places = np.array(list(itertools.product(*map(range, NOISE_GRID))))
    factors = np.array(_GRID_RATIOS) ** (places - _GRID_NOMINAL)
    inner.places[:], inner.lowest[:], inner.ratio[:] = places, factors[0], _GRID_RATIOS
    others = (1 - _NOMINAL_PRIOR) / (np.array(NOISE_GRID) - 1)
    prior = np.where(places == _GRID_NOMINAL, _NOMINAL_PRIOR, others).prod(axis=1)
    inner.prior[:] = inner.weights[:] = prior
    filters = inner.filters
    filters["n"], filters["levels"] = settings.sizes[settings.count - 1], 1.0
    filters["levels"][:, _GRID_LEVELS] = factors**2
