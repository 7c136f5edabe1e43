"""A page of each sensor's residuals, with the scenario as it was given and as it is fitted."""

from dataclasses import replace
from pathlib import Path
from typing import Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.units import ARCSEC
from starloop.tools.analysis.fit import summary
from starloop.tools.analysis.fit.fitting import Fitted
from starloop.tools.analysis.fit.telemetry import TRUTH
from starloop.tools.analysis.pages import page
from starloop.tools.analysis.pages.chart import TIME, Chart, colour
from starloop.tools.analysis.scoring.summary import figure
from starloop.tools.analysis.smooth.passes import smooth_attitude
from starloop.tools.ground import signals
from starloop.tools.ground.robust import spread
from starloop.tools.ground.samples import Attitudes, Rates, Samples, matrix

_POINTS: Final = 2000
_EXPLANATION: Final = (
    "A residual is a sample less what the smoothed attitude of the fit predicts, in the sensor's "
    "axes. Before is with the mount, clock and calibration of the given scenario, or the defaults. "
    f"A plot has up to {_POINTS} samples, and starts zoomed in past the outliers."
)


def write_residuals(fitted: Fitted, path: Path, title: str) -> None:
    model = fitted.calibration.in_body_axes()
    timed = model.on_time()
    after = {name: one for name, one in timed.items() if not isinstance(one, Rates)}
    gyros = {name: one for name, one in timed.items() if isinstance(one, Rates)}
    shown = {}
    for name, fit in after.items():
        given = fitted.telemetry.sensors[name]
        assert not isinstance(given, Rates)
        late = 0.0 if name == TRUTH else fitted.telemetry.scenario.sensors[name].clock_offset_s
        both = {"Before": replace(given, t=given.t - late), "After": fit}
        shown[name] = {k: one.take(signals.evenly(len(one.t), _POINTS)) for k, one in both.items()}
    t = np.concatenate([one.t for both in shown.values() for one in both.values()])
    smoothed = smooth_attitude(after, gyros, t := np.unique(t.round(5)))

    sections = {"Values": [page.table(*summary.values_table(fitted))]}
    sections["Values"] += map(page.paragraph, summary.remarks(fitted))
    sections["Residuals"] = [page.paragraph(_EXPLANATION), page.table(*summary.fits_table(fitted))]
    tiles = []
    for name, both in shown.items():
        charts, sizes = [], []
        for label, one in both.items():
            rows = np.searchsorted(t, one.t.round(5))
            residuals = _residuals(one, matrix(smoothed.q[rows]))
            charts.append(_chart(f"{label}: {name}", one.t, residuals))
            sizes.append(figure(float(np.sqrt(np.mean(spread(residuals) ** 2))), "″"))
        sections["Residuals"].append(page.charts(*charts))
        tiles.append((f"Residual of {name}", sizes[1], f"RMS without outliers; before, {sizes[0]}"))
    opening = [page.tiles(tiles), page.warnings(fitted.warnings) or page.paragraph("No warnings.")]
    page.write_page(path, title, ", ".join(fitted.telemetry.sensors), opening, sections)


def _residuals(one: Samples, attitude: Floats) -> Floats:
    """In arcsec; a vector's are in proportion to its length."""
    if isinstance(one, Attitudes):
        one = replace(one, cov=np.eye(3))
    else:
        one = replace(one, sigma=one.length())
    return one.residuals(attitude, matrix(one.mount)).value / ARCSEC


def _chart(title: str, t: Floats, residuals: Floats) -> Chart:
    reach = 2 * float(np.quantile(np.abs(residuals), 0.9, axis=0).max()) + 1e-6
    chart = Chart(title, TIME, "arcsec", y_range=(-reach, reach))
    for axis in (2, 1, 0):
        chart.points(t, residuals[:, axis], "xyz"[axis], colour(axis))
    return chart
