"""The last steps to fields that fit the message table."""

import math
from typing import Final

import numpy as np

from starloop.bus.codec import MAX_RATE_RAD_PER_S
from starloop.fsw.devices.tracker import Tracker
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import ARCSEC
from starloop.tools.files.importing.gyro import stated_unit
from starloop.tools.files.importing.rows import norms
from starloop.tools.files.reading.units import Unit, unit
from starloop.tools.files.series import Series

# The Earth's field in low orbit is 18 to 65 µT, a span that no two of these units share.
_FIELD_UNITS: Final = ("T", "mT", "G", "uT", "mG", "nT")
_LOW_ORBIT_T: Final = (1.2e-5, 8e-5)
_MAX_STARS: Final = 1000


def settle_vectors(series: Series, scenario: Scenario) -> None:
    """Turn the values of a Sun sensor, magnetometer or star into `obs`."""
    series.columns["obs"] = series.columns.pop("values")
    vectors = [name for name in ("obs", "ref") if name in series.columns]
    if series.kind.name == "mag":
        scale = _field_unit(series).si
        for name in vectors:
            series.columns[name] = series[name] * scale
    for name in vectors:
        lengths = norms(series[name])
        series[name][~(lengths > 1e-15)] = np.nan
        if series.kind.name != "mag" and not series.messages:
            series.columns[name] = series[name] / np.where(lengths > 0, lengths, 1)[:, None]
        if not series.kind.fields[name].optional:
            series.skip(series["valid"] & np.isnan(series[name][:, 0]), f"{name} has no direction")
    if series.kind.name == "mag" and "ref" in vectors:
        ratios = (norms(series["ref"]) / norms(series["obs"]))[series["valid"]]
        ratios = ratios[np.isfinite(ratios)]
        if len(ratios) and not 0.3 < np.median(ratios) < 3 and not series.messages:
            raise series.report.error(
                f"its reference is {np.median(ratios):.3g} times the observed field; put the unit "
                "of each in the header"
            )
    if "ref" not in vectors and series.kind.name == "mag" and scenario.orbit is None:
        series.report.warnings.append("it has no reference field, and the scenario no [orbit]")


def _field_unit(series: Series) -> Unit:
    report = series.report
    known = stated_unit(series) or (unit("T") if series.messages else None)
    lengths = norms(series["obs"][series["valid"]])
    size = float(np.median(lengths)) if len(lengths) else math.nan
    low, high = _LOW_ORBIT_T
    fitting = [unit(name) for name in _FIELD_UNITS if low < size * unit(name).si < high]
    if known:
        report.read.append(f"the field in {known.name}")
        if fitting and fitting != [known]:
            report.warnings.append(
                f"as {known.name}, its field is {size * known.si:.3g} T; the Earth's in low orbit "
                f"would fit {report.option('unit', fitting[0].name)}"
            )
        return known
    if not fitting:
        raise report.error(
            f"does not state its unit, and a field of {size:.3g} is not the Earth's in low orbit "
            f"in any; use {report.option('unit', 'nT', 'uT', 'T', 'G', 'mG')}"
        )
    report.assumed.append(f"{fitting[0].name}, the one unit in which it is a field of low orbit")
    return fitting[0]


def check_rounding(series: Series, scenario: Scenario) -> None:
    """Warn if a tracker's digits are coarser than its noise: the estimator would reject it."""
    sensor = scenario.sensors.get(series.report.name)
    parts = abs(series["values"][series["valid"]][:1000])
    parts = np.unique(parts[(parts > 0.1) & (parts < 1)])
    if not isinstance(sensor, Tracker) or "inv_cov" in series.columns or len(parts) < 2:
        return
    for digits in range(2, 7):
        if np.allclose(parts.round(digits), parts, rtol=0, atol=1e-12):
            noise = 2 * 10.0**-digits / math.sqrt(12) / ARCSEC
            if noise > min(sensor.attitude_sigma_arcsec):
                series.report.warnings.append(
                    f"its quaternions have {digits} digits, or {noise:.0f} arcsec of noise; "
                    f"raise sensors.{series.report.name}.attitude_sigma_arcsec to cover it"
                )
            return


def check_extras(series: Series) -> None:
    """Skip the rows whose optional fields could not be in a message."""
    wrong = np.zeros(len(series), dtype=bool)
    for name, column in series.columns.items():
        field = series.kind.fields.get(name)
        if field is None or field.type in ("bool", "text"):
            continue
        if field.variable:
            low, high = (-1, 2**53) if field.type == "int" else (-1e29, 1e29)
            wrong |= [
                row is not None
                and not (len(row) <= 3 * _MAX_STARS and all(low <= v < high for v in row))
                for row in column
            ]
            continue
        cells = column.reshape(len(column), -1)
        bad = abs(cells) >= 1e29
        if field.type == "int":
            bad |= (
                (cells < 0) | (cells >= 2**53) | (np.nan_to_num(cells, posinf=0, neginf=0) % 1 > 0)
            )
        absent = np.isnan(cells).any(axis=1)
        cells[absent] = np.nan
        wrong |= bad.any(axis=1) | (absent & (name in ("t", "seq")))
        if name == "rate":
            wrong |= series["valid"] & (norms(cells) > MAX_RATE_RAD_PER_S)
    if stars := [series[name] for name in ("star_obs", "star_ref") if name in series.columns]:
        sizes = ({len(row) for row in rows if row is not None} for rows in zip(*stars, strict=True))
        wrong |= [len(size) > 1 or any(n % 3 for n in size) for size in sizes]
    series.skip(wrong, "a field that does not fit its message")
