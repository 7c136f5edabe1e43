"""The known key that a wrong one was meant to be: the same quantity, misspelt or in another unit.

A key that only looks alike is worse than no advice, as a user would set another quantity with it.
"""

import difflib
from collections.abc import Iterable
from typing import Final, NamedTuple

# What each word of a unit measures.
_DIMENSIONS: Final = {
    word: dimension
    for dimension, words in {
        "angle": "arcsec arcsecs arcmin deg degree degrees rad mrad urad",
        "time": "s sec secs seconds ms us min minutes h hr hours",
        "rate": "hz khz",
        "length": "m km mm um",
        "field": "nt ut mt tesla gauss",
        "ratio": "ppm percent",
        "torque": "nm mnm",
        "momentum": "nms mnms",
        "per": "per",
        "root": "sqrt rt root",
    }.items()
    for word in words.split()
}
_ALIKE: Final = 0.75
_SHORTEST_ABBREVIATION: Final = 3


class _Key(NamedTuple):
    quantity: list[str]
    unit: list[str]
    """The dimension of each word of its unit."""


def suggest_key(word: str, known: Iterable[str]) -> str:
    """The end of an error message: the key that was meant, or else all of them."""
    choices, typed = list(known), _parts(word[:200])
    same = [choice for choice in choices if _is_same_quantity(typed, _parts(choice))]
    if nearest := difflib.get_close_matches(word[:200].lower(), same, n=1, cutoff=0):
        return f"did you mean '{nearest[0]}'?"
    return f"choose from {', '.join(choices)}" if choices else "there are none"


def _parts(key: str) -> _Key:
    words = key.lower().replace("-", "_").replace(" ", "_").split("_")
    cut = len(words)
    while cut > 1 and _dimension(words[cut - 1]):
        cut -= 1
    return _Key(words[:cut], [_dimension(word) for word in words[cut:]])


def _dimension(word: str) -> str:
    misspelt = (d for unit, d in _DIMENSIONS.items() if len(unit) > 4 and _is_misspelt(word, unit))
    return _DIMENSIONS.get(word) or next(misspelt, "")


def _is_same_quantity(typed: _Key, known: _Key) -> bool:
    if typed.unit and known.unit and typed.unit != known.unit:
        return False
    if "".join(typed.quantity) == "".join(known.quantity):
        return True
    pairs = list(zip(typed.quantity, known.quantity, strict=False))
    return len(typed.quantity) == len(known.quantity) and all(
        _is_misspelt(one, other) or _is_short_for(*sorted((one, other), key=len))
        for one, other in pairs
    )


def _is_misspelt(one: str, other: str) -> bool:
    if sorted(one) == sorted(other):
        return True
    return one[:1] == other[:1] and difflib.SequenceMatcher(None, one, other).ratio() >= _ALIKE


def _is_short_for(short: str, long: str) -> bool:
    return len(short) >= _SHORTEST_ABBREVIATION and long.startswith(short)
