"""Euler angles, Rodrigues parameters, rotation vectors and matrices, to quaternions."""

import math
from typing import Final

import numpy as np
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Floats
from starloop.tools.files.reading.columns.attitudes import is_rotation
from starloop.tools.files.reading.units import parse_unit, unit
from starloop.tools.files.report import quoted
from starloop.tools.files.series import Series

FORM_NAMES: Final = {
    "quaternion": "quaternions",
    "matrix": "matrices",
    "mrp": "modified Rodrigues parameters",
    "gibbs": "Gibbs vectors",
    "rotation_vector": "rotation vectors",
    "euler": "Euler angles",
}


def to_quaternions(series: Series) -> None:
    """Make the values quaternions with the scalar last. Their direction stays as the file's."""
    form = series.stated.form
    series.report.use("quaternion_direction")
    if form == "quaternion":
        series.report.use("quaternion_order")
        return
    if form == "matrix":
        whole = series["valid"] & np.isfinite(series["values"]).all(axis=1)
        series.skip(whole & ~is_rotation(series["values"]), "not a rotation matrix")
    values = series["values"]
    known = is_rotation(values) if form == "matrix" else np.isfinite(values).all(axis=1)
    q = np.full((len(series), 4), np.nan)
    if known.any():
        q[known] = _rotations(series, values[known]).as_quat()
    series.columns["values"], series.stated.order = q, "scalar_last"


def _rotations(series: Series, values: Floats) -> Rotation:
    match series.stated.form:
        case "matrix":  # scipy's matrix is the transpose of the attitude matrix
            return Rotation.from_matrix(values.reshape(-1, 3, 3).transpose(0, 2, 1))
        case "mrp":
            return Rotation.from_mrp(values)
        case "gibbs":
            return Rotation.from_quat(np.c_[values, np.ones(len(values))])
        case "rotation_vector":
            return Rotation.from_rotvec(values * _angle_unit(series, values))
    sequence = _sequence(series)
    angles = values[:, _turn_order(series, sequence)] * _angle_unit(series, values)
    return Rotation.from_euler(sequence.translate(str.maketrans("123", "XYZ")), angles)


def _angle_unit(series: Series, values: Floats) -> float:
    spec, report, own = series.spec, series.report, series.stated.unit
    report.use("unit")
    found = parse_unit(spec.unit) if spec.unit else own
    if found and found.quantity == "angle" and not found.counts:
        if own and own != found:
            report.warnings.append(
                f"its angles are marked {own.name}, but are read as {found.name}, which "
                f"data.{report.name}.unit says"
            )
        report.read.append(f"angles in {found.name}")
        return found.si
    option = report.option("unit", "deg", "rad")
    if spec.unit or own:
        name = quoted(spec.unit or (own.name if own else ""))
        raise report.error(f"{name} is no unit for the angles of an attitude; use {option}")
    if not math.tau + 0.1 < np.percentile(abs(values).max(axis=1), 90) <= 360:
        raise report.error(f"does not state the unit of its angles; use {option}")
    report.assumed.append(f"degrees, as its angles go beyond 2π; if not, {option}")
    return unit("deg").si


def _sequence(series: Series) -> str:
    stated, report, given = series.stated, series.report, series.spec.euler_sequence
    report.use("euler_sequence")
    option = report.option("euler_sequence", 321, 312, 313, 123, "...")
    if given and stated.sequence not in (None, given):
        report.warnings.append(
            f"it names the sequence {stated.sequence}, but is read as {given}, which "
            f"data.{report.name}.euler_sequence says"
        )
    if sequence := given or stated.sequence:
        report.read.append(f"the sequence {'-'.join(sequence)}, about the axes as they move")
        return sequence
    if not stated.words & {"roll", "rpy", "ypr"}:
        raise report.error(f"does not state the sequence of its Euler angles; use {option}")
    report.assumed.append("the sequence 3-2-1: yaw, then pitch, then roll")
    report.warnings.append(
        f"the sequence of its roll, pitch and yaw is not stated, so it is taken as 3-2-1; to state "
        f"it, {option}"
    )
    return "321"


def _turn_order(series: Series, sequence: str) -> list[int]:
    """For each turn, the column of its angle."""
    stated, report = series.stated, series.report
    axes, repeats = [int(axis) - 1 for axis in sequence], sequence[0] == sequence[2]
    if stated.cartesian and repeats:
        raise report.error(
            f"its angles are named after three axes, but the sequence {sequence} turns about two; "
            "check the sequence, or call the columns euler_1 to euler_3"
        )
    if stated.cartesian:
        return axes
    advice = f"if not, list them in the order of the turns in data.{report.name}.columns.values"
    if stated.greek_order and not repeats:
        report.assumed.append(f"φ is about x, θ about y and ψ about z; {advice}")
        return [stated.greek_order.index(axis) for axis in axes]
    if not series.spec.columns.values or len(series.spec.columns.values) == 1:
        report.assumed.append(f"its angles stand in the order of the turns; {advice}")
    return [0, 1, 2]
