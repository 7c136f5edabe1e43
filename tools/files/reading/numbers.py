"""Numbers in cells: decimal commas, grouped digits, other minus signs, and units beside them."""

import contextlib
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.tools.files.reading.units import Unit, parse_unit
from starloop.tools.files.report import Report, quoted

MAX_CELL_CHARS: Final = 100

_NUMBER: Final = re.compile(
    r"([+-]?)([.,]?\d(?:[\d.,']|\s(?=\d{3}\b))*+)(?:[eEdD]([+-]?\d{1,3}))?(-?)\s*+(\D*|\D+-1)"
)
_SUFFIX: Final = re.compile(r"\D+$")
# 1,234 and 1.234 may each be a little over one, or over a thousand.
_AMBIGUOUS: Final = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPED: Final = re.compile(r"[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])(\d*))?")


def _split(cell: str) -> tuple[str, str, str, Unit | None] | None:
    """The sign, digits, exponent and unit of a number."""
    if len(cell) > MAX_CELL_CHARS:
        return None
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell.replace("º", "°"))
        cell = cell.replace("−", "-").replace("–", "-").replace("’", "'")
    cell = cell.strip()
    if cell[:1] == "(" and cell[-1:] == ")":
        cell = f"-{cell[1:-1]}"
    if not (match := _NUMBER.fullmatch(cell)):
        return None
    sign, digits, exponent, minus, suffix = match.groups()
    unit = parse_unit(suffix) if suffix else None
    if suffix and not unit:
        return None
    return sign + minus, digits, f"e{exponent}" if exponent else "", unit


def is_number(cell: str) -> bool:
    return _split(cell) is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of the cells show beyond doubt."""
    votes = {".": 0, ",": 0}
    for _, digits, exponent, _ in filter(None, map(_split, cells)):
        if exponent or not _AMBIGUOUS.fullmatch(digits):
            last = max(votes, key=digits.rfind)
            if digits.count(last) == 1:
                votes[last] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


class NumberColumn:
    """Reads one column in its `unit`: the header's, or else that of its first cell with one."""

    def __init__(self, name: str, unit: Unit | None, mark: str | None, report: Report) -> None:
        self.name, self.unit, self.mark, self.report = name, unit, mark, report

    def parse(self, cells: Sequence[str], lines: Sequence[int]) -> Floats:
        """NaN where a cell holds no number."""
        with contextlib.suppress(ValueError):
            return np.array(self.bare(cells), dtype=float)
        return np.array([self._value(*pair) for pair in zip(cells, lines, strict=True)])

    def bare(self, cells: Sequence[str]) -> Sequence[str]:
        """The cells with decimal points and without the column's unit, if that is quickly done."""
        suffix = _SUFFIX.search(cells[0][:MAX_CELL_CHARS]) if cells else None
        if (
            suffix
            and suffix[0][0] not in "-.,"
            and self.unit
            and parse_unit(suffix[0]) == self.unit
        ):
            cells = [cell.removesuffix(suffix[0]) for cell in cells]
        if self.mark != ",":
            return cells
        if "." in "".join(cells):
            raise ValueError("a point may group digits here")
        return [cell.replace(",", ".") for cell in cells]

    def plain(self, cell: str, line: int) -> tuple[str, float]:
        """The number as Python writes it, or "nan", and the factor from its unit to `unit`."""
        if not (parts := _split(cell)):
            return "nan", 1.0
        sign, digits, exponent, unit = parts
        grouped = None if exponent else _GROUPED.fullmatch(digits)
        if grouped and _AMBIGUOUS.fullmatch(digits):
            if self.mark is None and "," in digits:
                option = self.report.option("decimal", ",", ".")
                cause = f"the comma in {quoted(cell)} may mark decimals or thousands; use {option}"
                raise self.report.error(cause, line)
            grouped = grouped if grouped[1] != (self.mark or ".") else None
        if grouped:
            digits = digits.replace(grouped[1], "")
        self.unit = self.unit or unit
        factor = 1.0
        if unit and self.unit and unit != self.unit:
            if (unit.quantity, unit.counts) != (self.unit.quantity, self.unit.counts):
                cause = (
                    f"{quoted(cell)} does not fit column {quoted(self.name)}, in {self.unit.name}"
                )
                raise self.report.error(cause, line)
            factor = unit.si / self.unit.si
        return sign + digits.replace(",", ".") + exponent, factor

    def _value(self, cell: str, line: int) -> float:
        if not cell:
            return math.nan
        if self.mark != ",":
            try:
                return float(cell)
            except ValueError:
                pass
        text, factor = self.plain(cell, line)
        try:
            return float(text) * factor
        except ValueError:
            return math.nan
