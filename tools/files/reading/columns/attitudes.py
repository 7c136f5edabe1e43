"""Which columns hold an attitude, in which form, and what their names say of its direction."""

import re
from collections.abc import Iterator, Sequence
from typing import Final, Literal

import numpy as np

from starloop.fsw.devices.gyro import RATE_WORDS
from starloop.fsw.scenario.data import AttitudeForm, QuaternionDirection
from starloop.tools.files.reading.names import Group, Name, find_groups, word_set
from starloop.tools.files.reading.table import Table
from starloop.tools.files.series import Stated

# The columns that each takes. A file that has several forms is read by the first.
FORM_SIZES: Final[dict[AttitudeForm, int]] = {
    "quaternion": 4, "matrix": 9, "mrp": 3, "rotation_vector": 3, "gibbs": 3, "euler": 3,
}  # fmt: skip

_FORM_NAMES: Final[dict[AttitudeForm, str]] = {
    "mrp": r"mrps?|modified rodrigues|(?:sigma|σ) (?:bn|b n|nb)",
    "gibbs": r"gibbs|crp|rodrigues",
    "rotation_vector": r"rotvec|(?:rot|rotation) (?:vec|vector)",
    "euler": r"eul|euler|rpy|ypr|roll|pitch|yaw",
}
_GREEK: Final = {"phi": 0, "φ": 0, "theta": 1, "θ": 1, "psi": 2, "ψ": 2}
_SEQUENCE: Final = r"([123xyz])[ -]?(?!\1)([123xyz])[ -]?(?!\2)([123xyz])\b"
_SEQUENCE_NOTE: Final = re.compile(
    rf"(?:sequence|seq|euler(?: angles)?|rotation order)\W{{1,9}}{_SEQUENCE}", re.I
)
_ORDER_NOTES: Final = [
    re.compile(rf"scalar(?: part)?(?: is)?[ _-]{place}|\b{axes}\b", re.I)
    for place, axes in (("first", "w,? ?x,? ?y,? ?z"), ("last", "x,? ?y,? ?z,? ?w"))
]
_ELEMENT: Final = re.compile(r"(.*?) ?(?<!\d)([0-3]) ?([0-3])|(.*?) ?([xyz]) ?([xyz])")
_INERTIAL: Final = (
    "eci|gci|i|n|inertial|inrtl|j2000|j 2 k|eme 2000|icrf|gcrf|ref|reference|world|"
    "ecef|itrf|lvlh|orbit|ned|enu"
)
_BODY: Final = "body|bdy|bod|b|sc|sat|spacecraft|sensor|s|st|str|tracker|cam|camera"
_FROM_TO: Final = r"\bq?(?:{0}) (?:frame )?(?:2|to) (?:{1})\b|\bq?(?:{1}) from (?:{0})\b"
_DIRECTIONS: Final[dict[QuaternionDirection, re.Pattern[str]]] = {
    # Basilisk and 42 write BN for the body relative to inertial axes.
    "inertial_to_sensor": re.compile(_FROM_TO.format(_INERTIAL, _BODY) + r"|\bq?bn\b"),
    "sensor_to_inertial": re.compile(_FROM_TO.format(_BODY, _INERTIAL) + r"|\b(?:sigma|dcm) nb\b"),
}

Found = tuple[list[Name], Stated]


def find_attitudes(table: Table, names: Sequence[Name]) -> Iterator[Found]:
    """Every set of these columns that is an attitude in some form."""
    groups = find_groups(names)
    found = [*map(_quaternion, groups), *map(_three_parts, groups), _greek_angles(names)]
    found += [
        (elements, Stated(form="matrix", words=frozenset(elements[0].words)))
        for elements in _matrices(names, groups)
        if is_rotation(table.numbers(elements)).any()
    ]
    for columns, stated in filter(None, found):
        describe(columns, stated, table.notes)
        yield columns, stated


def describe(columns: list[Name], stated: Stated, notes: str) -> None:
    """Add what the names and the notes say of the direction and of an Euler sequence."""
    text = " ".join(columns[0].words)
    named = [direction for direction, pattern in _DIRECTIONS.items() if pattern.search(text)]
    if len(named) == 1 and columns[0].meaning:
        stated.direction = named[0]
    elif len(named) == 1:
        stated.named_direction = named[0]
    if stated.form == "euler":
        in_name = (re.fullmatch(_SEQUENCE, word) for word in columns[0].words)
        if match := next(filter(None, in_name), None) or _SEQUENCE_NOTE.search(notes):
            stated.sequence = "".join(match.groups()).lower().translate(str.maketrans("xyz", "123"))


def noted_order(notes: str) -> Literal["scalar_first", "scalar_last"] | None:
    """The order of a quaternion, if the notes name one and only one."""
    first, last = (bool(pattern.search(notes)) for pattern in _ORDER_NOTES)
    return None if first == last else "scalar_first" if first else "scalar_last"


def is_rotation(elements: np.ndarray) -> np.ndarray:
    """For each row of nine numbers, whether it is a rotation matrix to within 2%."""
    matrices = np.clip(np.nan_to_num(elements), -9, 9).reshape(-1, 3, 3)
    error = abs(matrices @ matrices.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    proper: np.ndarray = (error < 0.04) & (np.linalg.det(matrices) > 0)
    return proper


def _quaternion(group: Group) -> Found | None:
    stated = Stated(words=group.stem)
    if picked := group.pick("xyzw", "123w", "xyz0", "xyz4", "012w"):
        stated.order = "scalar_last"
        stated.file_order = sorted(range(4), key=[n.index for n in picked[1]].__getitem__)
    picked = picked or group.pick("0123", "1234")
    return picked and (picked[1], stated)


def _three_parts(group: Group) -> Found | None:
    picked = group.pick("xyz", "123", "012")
    if not picked or group.stem & word_set(RATE_WORDS):
        return None
    axes, columns = picked
    if columns[0].unit and columns[0].unit.quantity != "angle":
        return None
    text = " ".join(columns[0].words)
    forms = (form for form, name in _FORM_NAMES.items() if re.search(rf"\b(?:{name})\b", text))
    if not (form := next(forms, None)):
        return None
    if "ypr" in group.stem and axes != "xyz":
        columns = columns[::-1]
    by_axis = axes == "xyz" or bool(group.stem & {"rpy", "ypr"})
    words = frozenset(columns[0].words) if axes == "xyz" else group.stem
    return columns, Stated(words=words, form=form, cartesian=by_axis)


def _greek_angles(names: Sequence[Name]) -> Found | None:
    """φ, θ and ψ, in the file's order: their names do not say which turn comes first."""
    found = [
        name
        for name in names
        if _GREEK.keys() & {*name.words} and (not name.unit or name.unit.quantity == "angle")
    ]
    places = [next(_GREEK[word] for word in name.words if word in _GREEK) for name in found]
    if sorted(places) != [0, 1, 2]:
        return None
    return found, Stated(words=frozenset(found[0].words), form="euler", greek_order=places)


def _matrices(names: Sequence[Name], groups: list[Group]) -> Iterator[list[Name]]:
    """Sets of nine columns, row after row: c11 to c33, a_xx to a_zz, or dcm[0] to dcm[8]."""
    stems: dict[str, dict[str, Name]] = {}
    for name in names:
        if match := _ELEMENT.fullmatch(" ".join(name.words)):
            stem, row, column = (part for part in match.groups() if part is not None)
            stems.setdefault(stem, {})[row + column] = name
    for elements in stems.values():
        if len(elements) == 9:
            yield [elements[place] for place in sorted(elements)]
    yield from (columns for group in groups if len(columns := group.numbered()) == 9)
