"""Printing to streams whose encoding lacks some of our characters, as Windows code pages do."""

import codecs
import io
import sys
import unicodedata
from typing import Final

_HANDLER: Final = "starloop.spell"
_SPELLINGS: Final = {
    "″": '"', "′": "'", "−": "-", "–": "-", "×": "x", "±": "+/-", "°": " deg", "µ": "u",
    "²": "^2", "√": "sqrt ", "≤": "<=", "≥": ">=", "≈": "~", "→": "->", "…": "...",
}  # fmt: skip


def spell_what_cannot_be_encoded() -> None:
    """Make standard output and error write `sigma` for σ, and so on, in place of failing."""
    codecs.register_error(_HANDLER, _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelling, error.object[error.start : error.end])), error.end


def _spelling(char: str) -> str:
    name = unicodedata.name(char, "")
    if name.startswith("GREEK SMALL LETTER "):
        return name.split()[3].lower()
    return _SPELLINGS.get(char) or char.encode("ascii", "backslashreplace").decode()
