"""Column names: their words, their unit, the sets that make a vector, and what else they name."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Final

from starloop.tools.files.reading.units import Unit, parse_unit
from starloop.tools.files.report import quoted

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


def word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIME_WORDS: Final = word_set(
    "time t timestamp stamp datetime date epoch utc utcg gps gpst tai tt unix posix unixtime "
    "gpstime utctime systime j2000 mjd jd elapsed seconds sec secs met obt scet tow sow zeit ts "
    "datenum"
)

_TIME_WORD: Final = re.compile("time(?:seconds|secs?|formatted|tag|usec)|(?:up|run|sim|obc|sc)time")
_PX4_GAUSS: Final = re.compile(r"(magnetometer|mag|field)_ga\b")
_BRACKETS: Final = re.compile(r"[\[({<]([^\])}>]*)[\])}>]")
_WORD: Final = re.compile(r"[jJ]2000|[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_]")
# A stem that is written together with its axis: qx, qc, BODYRATEZ.
_JOINED: Final = re.compile(r"(q(?:uat)?(?=[ijkrsc])|\w+(?=[xyzw]))(\w)")
_LAST_AXIS: Final = re.compile(r"(?:[\s_.:-]+[xyz\d]|\[[xyz\d]\])\s*$", re.I)
_SCALAR: Final = re.compile(r"_?[04]\W{1,3}(?:scalar|real)\W?$", re.I)
_SYNONYMS: Final = {
    "i": "x", "j": "y", "k": "z", "roll": "x", "pitch": "y", "yaw": "z", "heading": "z",
    "s": "w", "c": "w", "r": "w", "scalar": "w", "real": "w",
}  # fmt: skip


@dataclass(frozen=True)
class Name:
    """One column. `words` leave out its unit; `odd_unit` is one in brackets that is not known.

    `array` is the column of arrays that it is a part of. `meaning` is what the file's format says
    that it holds, and then gives the words. Of several sets of columns, a higher `rank` is better.
    """

    index: int
    text: str
    words: tuple[str, ...]
    unit: Unit | None
    odd_unit: str | None = None
    array: str = ""
    meaning: str = ""
    rank: int = 0

    @property
    def is_time(self) -> bool:
        """Whether it is called a time, and not the length of something."""
        lengths = {"exposure", "integration", "delta", "step", "tick", "valid"}
        joined = any(_TIME_WORD.fullmatch(word) for word in self.words)
        return bool(joined or TIME_WORDS & {*self.words}) and not lengths & {*self.words}


def words_of(text: str) -> tuple[str, ...]:
    text = unicodedata.normalize("NFKC", text)
    return tuple(word.casefold() for word in _WORD.findall(text))


def listed(names: Sequence[Name]) -> str:
    """For a message. An array that is there with its parts is named once."""
    parts = Counter(name.array for name in names)
    texts = {name.array if name.array and parts[name.array] > 2 else name: name for name in names}
    labels = []
    for key, name in texts.items():
        text = key if isinstance(key, str) else name.text
        labels.append(
            (text if text.isprintable() else quoted(text))[:60] or f"column {name.index + 1}"
        )
    return ", ".join(labels[:12]) + (f" and {len(labels) - 12} more" if labels[12:] else "")


def parse_name(index: int, text: str, unit_cell: str = "", meaning: str = "") -> Name:
    """`unit_cell` is from a row of units below the header."""
    unit, odd, rest = None, None, _SCALAR.sub("_w", (meaning or text)[:200])
    rest = _PX4_GAUSS.sub(r"\1 [G]", rest)
    for inside in _BRACKETS.findall(rest):
        found = parse_unit(inside)
        if found or "/" in inside or inside.strip() in ("", "-"):
            unit, odd = found or unit, inside if "/" in inside and not found else odd
            rest = re.sub(rf"[\[({{<]{re.escape(inside)}[\])}}>]", " ", rest)
    if unit is None:
        rest, unit = _split_unit(rest)
    if unit is None and (axis := _LAST_AXIS.search(rest)):  # rate_deg_s_x
        head, unit = _split_unit(rest[: axis.start()])
        rest = head + axis[0]
    if cell := unit_cell.strip(" []()-")[:40]:
        below = parse_unit(cell)
        if unit and below and below != unit and below.quantity == unit.quantity:
            odd = f"{unit.name} or {below.name}"
        elif not unit:
            unit, odd = below, cell if "/" in cell and not below else odd
    return Name(index, text, words_of(rest), unit, odd, meaning=meaning)


def _split_unit(text: str) -> tuple[str, Unit | None]:
    """Take off the longest tail that is a unit: rad_s of wx_rad_s, DegPerSec of RateXDegPerSec."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[XYZ])(?=[A-Z][a-z])", " ", text)
    for gap in re.finditer(r"[\s_.,:/-]+", spaced):
        if found := parse_unit(spaced[gap.end() :]):
            head = spaced[: gap.start()]
            # The s of q_s is an axis, and the day of time_of_day is no unit.
            words = words_of(head)
            if found.quantity != "time" or (TIME_WORDS & {*words} and words[-1] != "of"):
                return head, found
            break
    return text, None


@dataclass(frozen=True)
class Group:
    """Columns whose names differ only in the axis. `stem` is the words that they share."""

    stem: frozenset[str]
    axes: dict[str, Name]

    def pick(self, *axis_sets: Sequence[str]) -> tuple[str, list[Name]] | None:
        """The first of these sets of axes that it has exactly, and its columns in that order."""
        for axes in axis_sets:
            if {*axes} == {*self.axes}:
                return "".join(axes), [self.axes[axis] for axis in axes]
        return None

    def numbered(self) -> list[Name]:
        """Its columns by number or letter, if they count up from 0, 1 or a."""
        count = len(self.axes)
        numbers = [[str(first + i) for i in range(count)] for first in (0, 1)]
        picked = self.pick(*numbers, "abwdef"[:count])  # the c has become a w
        return picked[1] if picked else []


def find_groups(names: Sequence[Name]) -> list[Group]:
    found: dict[tuple[tuple[str, ...], tuple[str, ...], object], list[tuple[str, Name]]] = {}
    for name in names:
        for before, axis, after in _splits(name.words):
            quantity = name.unit and name.unit.quantity
            found.setdefault((before, after, quantity), []).append((axis, name))
    groups = []
    for (before, after, _), members in found.items():
        # Where a name comes twice, as under a row of group names, each run is a group of its own.
        runs: list[dict[str, Name]] = [{}]
        for axis, name in members:
            if axis in runs[-1]:
                runs.append({})
            runs[-1][axis] = name
        groups += [Group(frozenset(before + after), run) for run in runs if len(run) >= 3]
    return groups


def _splits(words: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], str, tuple[str, ...]]]:
    if words in (("p",), ("q",), ("r",)):  # the body rates of flight dynamics
        yield ("rate",), "xyz"["pqr".index(words[0])], ()
    for at, word in enumerate(words):
        before, after = words[:at], words[at + 1 :]
        if word not in _SYNONYMS and (joined := _JOINED.fullmatch(word)):
            before, word = (*before, joined[1]), joined[2]
        if word.isdecimal():
            yield before, str(int(word)), after
        elif word in _SYNONYMS or word in ("x", "y", "z", "w", "a", "b", "d", "e", "f"):
            yield before, _SYNONYMS.get(word, word), after


def looks_like(name: Name, own: Collection[str] = ()) -> str | None:
    """What else the column is named as. The sensor's `own` words do not count against it."""
    excused = {word for word in own if word == "b" or _named_as(word)}
    return _named_as(" ".join("_" if word in excused else word for word in name.words))


def _named_as(text: str) -> str | None:
    return next((what for what, pattern in _COMPILED.items() if pattern.search(text)), None)
