"""The last steps to fields that fit the message table."""

import math
from typing import Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.bus.codec import MAX_RATE_RAD_PER_S
from starloop.fsw.devices.kinds import QuaternionSensor
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import ARCSEC
from starloop.tools.files.reading.units import Unit, parse_unit, same_spelling, unit
from starloop.tools.files.report import quoted
from starloop.tools.files.series import Series
from starloop.tools.ground.samples import norms

_MAX_STARS: Final = 1000
# Noise and the Earth's albedo take a cosine a little past 1.
_MAX_COSINE: Final = 1.5


def settle_observations(series: Series) -> None:
    """Turn the values of a sensor that has a reference vector into `obs` or `cosine`."""
    measures, values = series.subject.measures, series.columns.pop("values")
    if measures == "cosine":
        series.columns["cosine"] = _cosines(series, values[:, 0])
    else:
        series.columns["obs"] = values
    scale = _vector_unit(series) if measures == "vector" else 1.0
    for name in (name for name in ("obs", "ref") if name in series.columns):
        series.columns[name] = series[name] * scale
        lengths = norms(series[name])
        series[name][~(lengths > 1e-15)] = np.nan
        if measures != "vector" and not series.messages:
            series.columns[name] = series[name] / np.where(lengths > 0, lengths, 1)[:, None]
        if not series.kind.fields[name].optional:
            series.skip(series["valid"] & np.isnan(series[name][:, 0]), f"{name} has no direction")
    if measures == "vector" and "ref" in series.columns and not series.messages:
        ratios = (norms(series["ref"]) / norms(series["obs"]))[series["valid"]]
        ratios = ratios[np.isfinite(ratios)]
        if len(ratios) and not 0.3 < np.median(ratios) < 3:
            raise series.report.error(
                f"its reference is {np.median(ratios):.3g} times the observed vector; put the unit "
                "of each in the header"
            )


def _cosines(series: Series, values: Floats) -> Floats:
    series.report.use("full_scale")
    cosines = values / (series.spec.full_scale or 1)
    beyond = abs(cosines[series["valid"]]) > _MAX_COSINE
    if beyond.sum() > len(beyond) / 100 and not series.messages:
        peak = f"{abs(values[series['valid']]).max():.6g}"
        raise series.report.error(
            f"its values reach {peak}, so they are not cosines; give the reading in full light, as "
            f"in {series.report.option('full_scale', peak)}"
        )
    return cosines


def _vector_unit(series: Series) -> float:
    """The size of the values' unit. It is checked against the usual length, or told by it."""
    report, form = series.report, series.subject.form
    known, own = stated_unit(series), series.kind.fields["obs"].unit
    if series.messages and not known:
        return 1.0
    lengths = norms(series["obs"][series["valid"]])
    size = float(np.median(lengths)) if len(lengths) else math.nan
    low, high = form.lengths or (0, 0)
    fitting = [unit(name) for name in form.units if high and low < size * unit(name).si < high]
    if known:
        report.read.append(f"the vector in {known.name}")
        if fitting and fitting != [known]:
            report.warnings.append(
                f"as {known.name}, its length is {size * known.si:.3g} {own}; {form.lengths_of} "
                f"would fit {report.option('unit', fitting[0].name)}"
            )
        return known.si
    if not form.lengths:
        report.assumed.append(f"its values are in {own or 'the unit of its messages'}")
        return 1.0
    if len(fitting) != 1:
        nearest = sorted(form.units, key=lambda u: abs(math.log(size * unit(u).si / high + 1e-99)))
        raise report.error(
            f"does not state its unit, and a length of {size:.3g} is not that of {form.lengths_of} "
            f"in any; use {report.option('unit', *nearest)}"
        )
    report.assumed.append(f"{fitting[0].name}, the one unit in which it fits {form.lengths_of}")
    return fitting[0].si


def check_rounding(series: Series, scenario: Scenario) -> None:
    """Warn if a tracker's digits are coarser than its noise: the estimator would reject it."""
    sensor = scenario.sensors.get(series.report.name)
    parts = abs(series["values"][series["valid"]][:1000])
    parts = np.unique(parts[(parts > 0.1) & (parts < 1)])
    if not isinstance(sensor, QuaternionSensor) or "inv_cov" in series.columns or len(parts) < 2:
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
        if column.dtype == object:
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


def stated_unit(series: Series) -> Unit | None:
    """The scenario's unit, or else the file's."""
    spec, report, own = series.spec, series.report, series.stated.unit
    quantities, examples = series.subject.quantities, series.subject.form.units
    report.use("unit")
    given = parse_unit(spec.unit) if spec.unit else None
    if spec.unit and (given is None or given.quantity not in quantities):
        if any(same_spelling(spec.unit, example) for example in examples):
            return None
        raise report.error(
            f"data.{report.name}.unit: {quoted(spec.unit)} is not a unit such as "
            f"{', '.join(examples) or 'that of its messages'}"
        )
    if given and own and given != own:
        report.warnings.append(
            f"its values are marked {own.name}, but are read as {given.name}, which "
            f"data.{report.name}.unit says"
        )
    if own and not given and own.quantity not in quantities:
        raise report.error(
            f"its values are in {own.name}, which is no unit for a {series.kind.name}"
        )
    return given or own
