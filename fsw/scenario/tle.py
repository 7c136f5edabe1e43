"""Two-line element sets: tidying pasted text, checking it, and reading its epoch.

The sgp4 package reads the columns without checking them, so a damaged line gives a wrong orbit.
"""

import re
import unicodedata
from datetime import UTC, datetime, timedelta
from typing import Any, Final

_WIDTH: Final = 69
# The element set's number and the checksum, which follow these columns, may be left off.
_MIN_WIDTH: Final = 63
_NUMBER: Final = slice(2, 7)
_DASHES: Final = str.maketrans(dict.fromkeys("‐‑‒–—−", "-"))

_CATALOGUE: Final = r"[A-Z]\d{4}| *\d*"
_DECIMAL: Final = r" *[+-]?\d*\.\d+ *"
_EXPONENTIAL: Final = r"[ +-][ \d]{5}[ +-][ \d]"
# For each line its fields: the name, the first and last column counted from 1, and the form.
_FIELDS: Final = {
    1: (
        ("catalogue number", 3, 7, _CATALOGUE),
        ("epoch", 19, 32, r"[ \d]\d *\d+\.\d+ *"),
        ("first derivative of the mean motion", 34, 43, _DECIMAL),
        ("second derivative of the mean motion", 45, 52, _EXPONENTIAL),
        ("drag term", 54, 61, _EXPONENTIAL),
    ),
    2: (
        ("catalogue number", 3, 7, _CATALOGUE),
        ("inclination", 9, 16, _DECIMAL),
        ("right ascension of the node", 18, 25, _DECIMAL),
        ("eccentricity", 27, 33, r" *\d+"),
        ("argument of perigee", 35, 42, _DECIMAL),
        ("mean anomaly", 44, 51, _DECIMAL),
        ("mean motion", 53, 63, _DECIMAL),
    ),
}


def tidied(value: Any) -> Any:
    """The two lines in plain characters, from a list or one text, with or without a name line."""
    lines = value.splitlines() if isinstance(value, str) else value
    if not isinstance(lines, list) or not all(isinstance(line, str) for line in lines):
        return value
    lines = [plain for line in lines if (plain := _plain(line))]
    if len(lines) == 3 and not lines[0].startswith(("1 ", "2 ")):
        del lines[0]
    if [line[:2] for line in lines] != ["1 ", "2 "]:
        raise ValueError("must be the two lines of a two-line element set, which begin 1 and 2")
    return lines


def _plain(line: str) -> str:
    """Undo what web pages and word processors do to spaces and minus signs."""
    line = unicodedata.normalize("NFKC", line).translate(_DASHES)
    return "".join(char for char in line if unicodedata.category(char) != "Cf").strip()


def checked(lines: list[str]) -> list[str]:
    """Raise ValueError, with the line and the cause, unless the lines are a sound element set."""
    for number, line in enumerate(lines, 1):
        try:
            _check_line(number, line)
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from None
    first, second = (line[_NUMBER].strip() for line in lines)
    if first.lstrip("0") != second.lstrip("0"):
        raise ValueError(f"its lines are of two objects, {first} and {second}")
    return lines


def _check_line(number: int, line: str) -> None:
    if odd := re.search(r"[^ -~]", line):
        raise ValueError(f"column {odd.start() + 1} has the character {odd[0]!a}")
    length = f"it has {len(line)} characters, not {_WIDTH}; every space of a TLE counts"
    if len(line) < _MIN_WIDTH or line[_WIDTH : _WIDTH + 1].strip():
        raise ValueError(length)
    for name, first, last, form in _FIELDS[number]:
        text = line[first - 1 : last]
        if line[first - 2] != " " or not re.fullmatch(form, text):
            cause = f"the {name} must fill columns {first} to {last}, which hold {text!r}"
            raise ValueError(cause if len(line) == _WIDTH else f"{length}, and {cause}")
    if number == 1 and not 0 <= float(line[20:32]) < 367:
        raise ValueError(f"the epoch {line[18:32]} has no such day of the year")
    total = sum(int(char) if char.isdigit() else char == "-" for char in line[: _WIDTH - 1])
    if len(line) >= _WIDTH and line[_WIDTH - 1] != str(total % 10):
        raise ValueError(
            f"its checksum is {line[_WIDTH - 1]}, but its digits give {total % 10}; copy the line "
            f"again, or if you changed it on purpose, end it with {total % 10}"
        )


def without_checks(lines: list[str]) -> list[str]:
    """The same elements without the checksums and the second catalogue number."""
    first, second = (line[: _WIDTH - 1] for line in tidied(lines))
    return [first, second[: _NUMBER.start] + first[_NUMBER] + second[_NUMBER.stop :]]


def epoch_of(lines: list[str]) -> datetime:
    """The time at which the elements hold. Two-digit years run from 1957 to 2056."""
    year, day = int(lines[0][18:20]), float(lines[0][20:32])
    return datetime(year + (2000 if year < 57 else 1900), 1, 1, tzinfo=UTC) + timedelta(day - 1)
