"""Each gyro's Allan deviation, beside the curve that its stated noise gives."""

from typing import TYPE_CHECKING, Final

import numpy as np
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Batch, Floats
from starloop.fsw.devices.kinds import measures_rate
from starloop.fsw.devices.sensor import Sensor
from starloop.fsw.units import DEG_PER_H, URAD
from starloop.tools.analysis.flight import Flight
from starloop.tools.analysis.pages import page
from starloop.tools.analysis.pages.chart import GREY, Chart, colour
from starloop.tools.analysis.report.errors import Cursor, attitude_at
from starloop.tools.analysis.report.section import AXES, Section
from starloop.tools.analysis.scoring.summary import figure
from starloop.tools.analysis.thinning import blocks_of

if TYPE_CHECKING:
    from starloop.fsw.devices.gyro import Gyro

# With fewer clusters than this, the deviation is uncertain by more than a quarter.
_LEAST_CLUSTERS: Final = 9
_POINTS: Final = 40
_NOTABLE_EXCESS: Final = 1.5


def allan_deviation(t: Floats, rate: Floats, period: float) -> tuple[Floats, Floats]:
    """The averaging times and the overlapping deviation at each. No cluster spans a gap."""
    stretch = np.cumsum(np.diff(t, prepend=t[0]) > 1.5 * period, dtype=np.int32)
    angle = np.zeros((len(t) + 1, 3))
    np.subtract(rate, rate.mean(axis=0), out=angle[1:])
    np.cumsum(angle, axis=0, out=angle)
    taus, deviations = [], []
    for m in np.unique(np.geomspace(1, max(len(t) // _LEAST_CLUSTERS, 1), _POINTS).astype(int)):
        whole = stretch[2 * m - 1 :] == stretch[: len(t) - 2 * m + 1]
        if (count := np.count_nonzero(whole)) >= (_LEAST_CLUSTERS - 2) * m:
            squares = np.zeros(3)
            for rows in blocks_of(len(whole)):
                steps = angle[2 * m :][rows] - 2 * angle[m:][rows] + angle[rows]
                squares += whole[rows] @ steps**2
            taus.append(m * period)
            deviations.append(np.sqrt(squares / count / 2) / m)
    return np.array(taus), np.array(deviations)


def allan(flight: Flight) -> Section:
    section, charts = Section(), []
    gyros = {n: s for n, s in flight.scenario.sensors.items() if measures_rate(s)}
    for name, gyro in gyros.items():
        if (samples := flight.samples(name)) is None:
            section.say(f"{name} has no valid samples.")
            continue
        errors = _less_motion(samples, gyro, flight)
        t, rate = errors or (samples["t"], samples["rate"])
        tau, deviation = allan_deviation(t, rate, float(np.median(samples["dt"])))
        if not len(tau):
            section.say(f"{name} has too few samples in a row.")
            continue
        stated = _stated(gyro, tau)
        chart = Chart(f"{name}: Allan deviation", "Averaging time (s)", "°/h", True, True)
        for axis, letter in enumerate(AXES):
            chart.line(tau, deviation[:, axis] / DEG_PER_H, letter, colour(axis))
            chart.line(tau, stated[:, axis] / DEG_PER_H, "stated", GREY, dashed=True, width=1)
        charts.append(chart)
        if errors is None:
            section.say(
                f"{name}: with no truth, the curve includes the spacecraft's own changes of "
                "rate, so it is an upper bound on the gyro's noise."
            )
            continue
        section.say(f"{name}: the true motion, through a fitted gyro matrix, is taken out first.")
        # The shortest averaging time has the most clusters, and so the surest figure.
        if np.any(deviation[0] > (_NOTABLE_EXCESS + 4 / len(t) ** 0.5) * stated[0] + 1e-12):
            seen, expected = (figure(row.max() / DEG_PER_H) for row in (deviation[0], stated[0]))
            section.warnings.append(
                f"{name} is noisier than is stated for it: its Allan deviation at {tau[0]:.3g} s "
                f"is {seen}°/h, not {expected}°/h."
            )
    if charts:
        section.blocks.append(page.charts(*charts))
    return section if gyros else section.say("The scenario has no gyro.")


def _less_motion(samples: Batch, gyro: Sensor, flight: Flight) -> tuple[Floats, Floats] | None:
    """The times that the truth covers, and what the true rate does not explain of the samples."""
    if "truth" not in flight.names:
        return None
    truth, to_gyro = Cursor(flight.batches("truth")), Rotation.from_quat(gyro.mount).inv()
    true, known = np.zeros((len(samples), 3)), np.zeros(len(samples), bool)
    for rows in blocks_of(len(samples)):
        t, dt = samples["t"][rows], samples["dt"][rows]
        near = truth.around(np.min(t - dt), t[-1])
        start, end = attitude_at(near, t - dt), attitude_at(near, t)
        known[rows] = seen = np.isfinite(start + end).all(axis=1) & (dt > 0)
        if seen.any():
            turns = Rotation.from_quat(start[seen]).inv() * Rotation.from_quat(end[seen])
            true[rows][seen] = to_gyro.apply(turns.as_rotvec() / dt[seen, None])
    if not known.any():
        return None
    # Least squares by the normal equations, and then the errors in the place of the true rates.
    mean, normal, count = true.sum(axis=0) / known.sum(), np.zeros((3, 6)), 0
    for rows in blocks_of(len(samples)):
        own, rate = true[rows][known[rows]], samples["rate"][rows][known[rows]]
        normal += (own - mean).T @ np.hstack([own - mean, rate - own])
    gain = np.linalg.lstsq(normal[:, :3], normal[:, 3:], rcond=1e-12)[0]
    for rows in blocks_of(len(samples)):
        own, rate = true[rows][known[rows]], samples["rate"][rows][known[rows]]
        true[count : (count := count + len(own))] = rate - own - (own - mean) @ gain
    return samples["t"] if known.all() else samples["t"][known], true[:count]


def _stated(gyro: "Gyro", tau: Floats) -> Floats:
    arw, rrw = np.array(gyro.arw_rad_per_sqrt_s), np.array(gyro.rrw_rad_per_s_sqrt_s)
    tau, count = tau[:, None], gyro.quantisation_urad * URAD
    variance = count**2 / (4 * tau**2) + arw**2 / tau + rrw**2 * tau / 3
    for sigma, correlation_s in gyro.gauss_markov_terms():
        x = np.maximum(tau / correlation_s, 1e-4)  # below that, rounding would swamp it
        variance += (sigma / x) ** 2 * (2 * x + 4 * np.expm1(-x) - np.expm1(-2 * x))
    return np.asarray(np.sqrt(variance))
