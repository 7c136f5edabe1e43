"""Columns that have a measurement's shape and unit, but whose names say that they are not one."""

import re
from collections.abc import Collection
from typing import Final

from starloop.tools.files.reading.names import Name

# Each matches whole words of a name, which are joined by single spaces.
_PATTERNS: Final = {
    "a bias": (
        r"\w*bias\w*|\w*drift\w*|offsets?|offs|correction|hard iron|"
        r"^b (?:w|g|a|ω|gyro?|omega)|^b[wga][xyz]?"
    ),
    "an uncertainty": (
        r"\w*sigma\w*|σ|sig|sd|std|stde?v|stddev|var|variances?|cov|covariance|unc|uncert\w*|"
        r"noise|rms|accuracy"
    ),
    "an error": r"err|errors?|resid\w*|innov\w*",
    "a command": r"cmd|command|commanded|target|tgt|setpoint|(?<= )sp|desired|des|demand|demanded",
    "an acceleration": r"acc|accl|\w*accel\w*|^acc[xyz]|^a ?[xyz]$",
    "a derivative": r"dot",
    "a position or its velocity": r"pos|position|linear|translation",
    "an actuator's": r"wheels?|rwa?|torque|torquer|momentum|dipole|mtq",
    "a temperature": r"temp|temperature",
    "a flag": r"valid|reset|clipping",
}
_COMPILED: Final = {what: re.compile(rf"\b(?:{text})\b") for what, text in _PATTERNS.items()}


def looks_like(name: Name, own: Collection[str] = ()) -> str | None:
    """What else the column is named as. The sensor's `own` words do not count against it."""
    excused = {word for word in own if word == "b" or _named_as(word)}
    return _named_as(" ".join("_" if word in excused else word for word in name.words))


def _named_as(text: str) -> str | None:
    return next((what for what, pattern in _COMPILED.items() if pattern.search(text)), None)
