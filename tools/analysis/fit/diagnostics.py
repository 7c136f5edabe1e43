"""How well the fitted model describes each sensor, and when it is not to be trusted."""

from collections.abc import Mapping
from typing import Final, NamedTuple

import numpy as np

from starloop.bus.errors import InputError
from starloop.fsw.units import ARCSEC, DEG
from starloop.tools.analysis.fit.calibration import Calibration
from starloop.tools.analysis.fit.telemetry import SHORTEST_S, TRUTH, Telemetry
from starloop.tools.ground import signals
from starloop.tools.ground.samples import Attitudes, Rates

_NOTABLE_OUTLIERS: Final = 0.05
_MOST_OUTLIERS: Final = 0.4
_NOTABLE_NIS: Final = 1.3
# Errors this many times what a sensor shows by itself are no noise, but a model that is wrong.
_UNEXPLAINED: Final = 10.0
_LARGEST_ERROR: Final = 3 * DEG


class SensorFit(NamedTuple):
    """`nis_mean` leaves the outliers out, and should be near `dof`."""

    samples: int
    outliers: int
    nis_mean: float
    dof: int


def sensor_fits(calibration: Calibration) -> dict[str, SensorFit]:
    filtered, fits = calibration.solution.filtered, {}
    for name, sensor in calibration.model.aiding.items():
        fused = filtered.fused[name]
        nis = np.sum(filtered.innovations[name][fused] ** 2) / max(fused.sum(), 1)
        fits[name] = SensorFit(len(fused), int(np.sum(~fused)), float(nis), sensor.dof)
    return fits


def check_fit(
    calibration: Calibration, fits: Mapping[str, SensorFit], telemetry: Telemetry
) -> list[str]:
    """Warnings. Raises InputError if no fixed model describes the data."""
    model, found = calibration.model, []
    causes = "it may jump or drift, or its time tags may"
    for name, fit in fits.items():
        sensor, share = model.aiding[name], fit.outliers / fit.samples
        slow = max((float(np.max(sigma)) for sigma, _ in sensor.correlated), default=0.0)
        own = signals.white_noise(sensor).max() / sensor.length()
        error = float(np.hypot(slow, sensor.white().max()))
        unexplained = name != TRUTH and error > _UNEXPLAINED * own and error > 10 * ARCSEC
        if share > _MOST_OUTLIERS or (unexplained and error > _LARGEST_ERROR):
            raise InputError(
                f"no fixed mount and clock offset make {name} agree with the other sensors "
                f"({share:.0%} of its samples are rejected, and the rest are {error / DEG:.2g}° "
                f"off): {causes}; --duration fits the start alone"
            )
        if unexplained:
            found.append(
                f"{name} differs from the other sensors by {error / ARCSEC:.3g}″, far more than "
                f"its own scatter, and its noise is set to cover that: {causes}"
            )
        if share > _NOTABLE_OUTLIERS:
            found.append(f"{share:.0%} of the samples of {name} are left out as outliers")
        if name != TRUTH and abs(np.log(fit.nis_mean / fit.dof + 1e-12)) > np.log(_NOTABLE_NIS):
            found.append(
                f"the mean NIS of {name} is {fit.nis_mean:.2g} and should be {fit.dof}, so the "
                "model does not describe its noise well"
            )
        stated = telemetry.sensors[name]
        if isinstance(stated, Attitudes) and "inv_cov" in telemetry.files[name].columns:
            ratio = float(np.mean(sensor.white() / stated.white()))
            if abs(np.log(ratio)) > np.log(_NOTABLE_NIS) / 2:
                found.append(
                    f"{name} is {ratio:.2g} times as noisy as its inv_cov says, which the "
                    "estimator prefers to attitude_sigma_arcsec; leave those columns out"
                )
    if isinstance(gyro := telemetry.sensors.get(model.gyro or ""), Rates) and model.rates:
        ratio = float(np.max(model.rates.arw) / max(signals.angle_random_walk(gyro).max(), 1e-8))
        if ratio > _UNEXPLAINED:
            found.append(
                f"{model.gyro} differs from the other sensors {ratio:.0f} times more than its own "
                "scatter explains, and its angle random walk is set to cover that: it may be "
                "filtered, sampled too slowly for the motion, or not linear"
            )
    # An outlier among the first samples makes the filter start again, too.
    begun = min(one.t[min(10, len(one.t) - 1)] for one in model.aiding.values()) + 2
    restarts = [t for t in calibration.solution.filtered.restarts if t > begun]
    if not model.gyro:
        # Nothing carries the attitude over a long gap, such as an eclipse.
        seen = np.sort(np.concatenate([one.t for one in model.on_time().values()]))
        after_gaps = seen[1:][np.diff(seen) > SHORTEST_S]
        restarts = [t for t in restarts if not np.any(np.abs(after_gaps - t) < SHORTEST_S)]
    if restarts:
        times = ", ".join(f"{t:.6g}" for t in restarts[:5]) + (", ..." if len(restarts) > 5 else "")
        found.append(f"the attitude jumps against the gyro or the motion so far at t = {times} s")
    if not calibration.solution.settled:
        found.append("the last step was not within the error bars, so they may be too small")
    return found
