"""Units as people write them."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import Final, Literal, NamedTuple

from starloop.fsw.units import ARCSEC, DEG

Quantity = Literal["angle", "rate", "field", "time"]


class Unit(NamedTuple):
    """`si` is its size in SI units; for counts, whose size the scenario gives, in counts."""

    name: str
    quantity: Quantity
    si: float

    @property
    def counts(self) -> bool:
        return self.name.startswith("counts")


_BASE: Final[dict[Unit, str]] = {
    Unit("rad", "angle", 1.0): "radian radians",
    Unit("mrad", "angle", 1e-3): "",
    Unit("urad", "angle", 1e-6): "microrad",
    Unit("deg", "angle", DEG): "degs degree degrees",
    Unit("mdeg", "angle", DEG * 1e-3): "",
    Unit("udeg", "angle", DEG * 1e-6): "",
    Unit("arcmin", "angle", DEG / 60): "",
    Unit("arcsec", "angle", ARCSEC): "arcsecs arcsecond arcseconds asec",
    Unit("counts", "angle", 1.0): "count cts cnt lsb pulses",
    Unit("rpm", "rate", math.tau / 60): "",
    Unit("T", "field", 1.0): "tesla",
    Unit("mT", "field", 1e-3): "millitesla",
    Unit("uT", "field", 1e-6): "microtesla",
    Unit("nT", "field", 1e-9): "nanotesla",
    Unit("G", "field", 1e-4): "gauss",
    Unit("mG", "field", 1e-7): "mgauss milligauss",
    Unit("ns", "time", 1e-9): "nsec nanosec nanos nanoseconds",
    Unit("us", "time", 1e-6): "usec micros microseconds",
    Unit("ms", "time", 1e-3): "msec millis milliseconds",
    Unit("s", "time", 1.0): "sec secs second seconds",
    Unit("min", "time", 60.0): "minute minutes",
    Unit("h", "time", 3600.0): "hr hour hours",
    Unit("d", "time", 86400.0): "day days",
}
_BY_WORD: Final = {
    word: unit for unit, others in _BASE.items() for word in (unit.name.lower(), *others.split())
}
_SPELLINGS: Final = {
    "â°": "deg", "âμ": "u",  # UTF-8 that a spreadsheet has opened as Windows-1252
    "μ": "u", "°": "deg", "′′": "arcsec", '"': "arcsec", "−": "-",
    "dps": "deg/s", "dph": "deg/h", "radps": "rad/s", "degps": "deg/s",
}  # fmt: skip


@lru_cache(maxsize=1024)
def parse_unit(text: str) -> Unit | None:
    """The unit that the whole text names, in any letter case."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°").replace("˚", "°")).casefold()
    for spelling, plain in _SPELLINGS.items():
        text = text.replace(spelling, plain)
    text = re.sub(r"\^?-1$", "", text.strip(" []()"))
    text = re.sub(r"^([num])[\s_](?=t$|g$|rad|deg)", r"\1", text)  # "Bx N T" was bx_nT
    words = [word for word in re.split(r"[\s/_*·.-]+", text) if word not in ("", "per")]
    match [_BY_WORD.get(word) for word in words]:
        case [unit]:
            return unit
        case [Unit(quantity="angle") as angle, Unit(quantity="time") as time]:
            return per(angle, time)
    return None


def same_spelling(one: str, other: str) -> bool:
    """For units that are not listed here: m/s², m/s^2 and m/s2 are one."""
    plain = (re.sub(r"[\s^*]", "", unicodedata.normalize("NFKC", text)) for text in (one, other))
    return len({*plain}) == 1


def per(angle: Unit, time: Unit) -> Unit:
    return Unit(f"{angle.name}/{time.name}", "rate", angle.si / time.si)


def unit(name: str) -> Unit:
    """A unit that the code itself names."""
    known = parse_unit(name)
    assert known is not None, name
    return known
