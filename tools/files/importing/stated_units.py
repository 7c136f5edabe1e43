"""The unit of a file's values, as the scenario or the file states it."""

from starloop.tools.files.reading.units import Unit, parse_unit, same_spelling
from starloop.tools.files.report import quoted
from starloop.tools.files.series import Series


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
