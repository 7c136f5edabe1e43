"""Validity columns."""

import unicodedata
from typing import Final

import numpy as np

from starloop.fsw.scenario.data import DataFile
from starloop.tools.files.reading.names import Name
from starloop.tools.files.reading.table import Chunk
from starloop.tools.files.report import Report, quoted
from starloop.tools.files.series import Mask

# Spreadsheets translate TRUE and FALSE when they save.
_TRUE: Final = "true t yes y on ok good valid nominal wahr vrai vero verdadero verdadeiro истина"
_FALSE: Final = "false f no n off nok bad invalid fail failed error falsch faux falso ложь"
_WORDS: Final = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys(_FALSE.split(), False)
_OTHERS: Final = {"1": True, "0": False, "": False, "nan": False, "n/a": False, "null": False}


def _plain(cell: str) -> str:
    word = unicodedata.normalize("NFKC", cell).strip().casefold()
    whole, _, decimals = word.replace(",", ".").partition(".")
    return word if decimals.strip("0") else whole


def is_flag_word(cell: str) -> bool:
    return _plain(cell) in _WORDS


def names_validity(cell: str) -> bool:
    """Whether it is the good one among a sensor's states, as VALIDATT or VALID_TRACK are."""
    return _plain(cell).startswith("valid")


def read_flags(chunk: Chunk, name: Name, spec: DataFile, report: Report) -> Mask:
    """True where a row is valid."""
    (labels, which), meanings = chunk.labels(name), {}
    report.use("valid_values")
    for place, cell in enumerate(labels):
        word = _plain(cell)
        if spec.valid_values is not None:
            meanings[cell] = word in {_plain(str(value)) for value in spec.valid_values}
        elif (meaning := _WORDS.get(word, _OTHERS.get(word))) is not None:
            meanings[cell] = meaning != ("invalid" in name.words)
        elif word[:1].isalpha() and {"status", "quality"} & {*name.words}:
            meanings[cell] = names_validity(cell)
            note = f"{quoted(cell)} means invalid; if not, {report.option('valid_values', '[...]')}"
            if not meanings[cell] and note not in report.assumed and len(report.assumed) < 20:
                report.assumed.append(note)
        else:
            option = report.option("valid_values", f'["{word[:20]}"]')
            raise report.error(
                f"{quoted(cell)} in column {quoted(name.text)} is neither true nor false; list the "
                f"values that mean valid, as in {option}",
                chunk.lines[int(np.argmax(which == place))],
            )
    return np.array([*meanings.values()], dtype=bool)[which]
