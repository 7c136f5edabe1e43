"""A fit's result for programs and for people."""

from typing import Any

from starloop.tools.analysis.fit.document import brief, rounded
from starloop.tools.analysis.fit.findings import UPPER_BOUND, Finding
from starloop.tools.analysis.fit.fitting import Fitted, frame_remarks
from starloop.tools.analysis.scoring.summary import Table, figure, printable, table


def summarise(fitted: Fitted) -> dict[str, Any]:
    """As `starloop fit --json` prints it."""
    sensors: dict[str, Any] = {}
    for name, found in fitted.findings.items():
        values = {
            key: {
                "value": rounded(one),
                "sigma": one.sigma,
                "kept": key in fitted.kept[name],
                "unobservable": one.unobservable or None,
            }
            for key, one in found.items()
            if _is_measured(one)
        }
        fit = fitted.sensors[name]._asdict() if name in fitted.sensors else {}
        sensor = fitted.scenario.sensors[name]
        sensors[name] = {"type": sensor.type, "rate_hz": sensor.rate_hz, **fit, "values": values}
    return {
        "frame": fitted.frame,
        "clock": fitted.clock,
        "sensors": sensors,
        "data": {report.name: report.as_dict() for report in fitted.telemetry.reports},
        "warnings": fitted.warnings,
    }


def describe(fitted: Fitted) -> str:
    read = [line for report in fitted.telemetry.reports for line in report.lines()]
    parts = ["\n".join(map(printable, read)), table(*values_table(fitted))]
    parts += [table(*fits_table(fitted)), "\n".join(map(printable, remarks(fitted)))]
    return "\n\n".join(parts)


def values_table(fitted: Fitted) -> Table:
    rows = []
    for name, found in fitted.findings.items():
        for key, one in found.items():
            if one.sigma is not None:
                mark = "upper bound" if one.unobservable == UPPER_BOUND else "unobservable"
                marks = [mark] if one.unobservable else []
                if key in fitted.kept[name]:
                    marks.append("the scenario's is kept")
                for label, value, sigma in _parts(key, rounded(one), one.sigma):
                    spread = brief(sigma) + ("″" if key == "mount" else "")
                    rows.append([name, label, brief(value, 7), spread, ", ".join(marks)])
    return ["Sensor", "Key", "The data gives", "1σ", ""], rows


def fits_table(fitted: Fitted) -> Table:
    rows = [
        [name, str(fit.samples), str(fit.outliers), figure(fit.nis_mean), str(fit.dof)]
        for name, fit in fitted.sensors.items()
    ]
    return ["Sensor", "Samples", "Outliers", "Mean NIS", "Should be"], rows


def remarks(fitted: Fitted) -> list[str]:
    return [
        *frame_remarks(fitted.calibration, fitted.findings),
        *(
            f"{name}.{key}: the data cannot tell {one.unobservable}."
            for name, found in fitted.findings.items()
            for key, one in found.items()
            if one.unobservable
        ),
    ]


def _parts(key: str, value: Any, sigma: Any) -> list[tuple[str, Any, Any]]:
    """A list of tables takes a row for each of their keys."""
    if not (isinstance(value, list) and isinstance(value[0], dict)):
        return [(key, value, sigma)]
    return [(f"{key}[{n}].{k}", one[k], sigma[n][k]) for n, one in enumerate(value) for k in one]


def _is_measured(finding: Finding) -> bool:
    """As opposed to a prior sigma, which repeats the uncertainty of another key."""
    return finding.sigma is not None or "_sigma" not in finding.key
