"""What the import of one file read, assumed, skipped and doubts."""

import shlex
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Final

import numpy as np
from numpy.typing import ArrayLike

from starloop.bus.errors import InputError

_LINES_SHOWN: Final = 8


def quoted(text: str, limit: int = 60) -> str:
    """A user's text for a message: short, and with control characters spelled out."""
    return repr(text if len(text) <= limit else f"{text[: limit - 3]}...")


@dataclass
class Skipped:
    """The rows that were left out for one reason, and the first of their lines."""

    reason: str
    count: int = 0
    lines: list[int] = field(default_factory=list)
    example: str = ""

    def describe(self, place: str) -> str:
        where = ", ".join(map(str, self.lines)) + (", ..." if self.count > len(self.lines) else "")
        plural = "s" if self.count > 1 else ""
        example = f" ({self.example})" if self.example else ""
        return f"{self.count} row{plural}, {self.reason}: {place}{plural} {where}{example}"


@dataclass
class Report:
    """`name` is the sensor, or `truth`. `place` is what the file's positions are called.

    `context` says in each error what a file that is not text was read as. `given` has
    the keys of `[data.NAME]` that the user set, and `used` the keys that applied to this file.
    """

    name: str
    path: Path
    topic: str = ""
    messages: int = 0
    read: list[str] = field(default_factory=list)
    assumed: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    skipped: dict[str, Skipped] = field(default_factory=dict)
    time_offset_s: float | None = None
    place: str = "line"
    context: str = ""
    given: dict[str, object] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)

    def scratch(self) -> "Report":
        """One for a trial, of which the user hears nothing."""
        return Report(self.name, self.path, self.topic, place=self.place, context=self.context)

    def use(self, *keys: str) -> None:
        """Call this where a key of `[data.NAME]` takes effect. Any other key is warned of."""
        self.used.update(keys)

    def skip(self, reason: str, lines: ArrayLike, example: str = "") -> None:
        numbers = np.unique(lines)
        if len(numbers):
            entry = self.skipped.setdefault(reason, Skipped(reason, example=example))
            entry.count += len(numbers)
            entry.lines = (entry.lines + numbers[:_LINES_SHOWN].tolist())[:_LINES_SHOWN]

    def skip_line(self, reason: str, line: int, example: str = "") -> None:
        entry = self.skipped.setdefault(reason, Skipped(reason, example=example))
        entry.count += 1
        if len(entry.lines) < _LINES_SHOWN:
            entry.lines.append(line)

    def error(self, cause: str, line: int | None = None) -> InputError:
        where = f"{self.place} {line}: " if line else ""
        context = f"\n  read as {self.context}" if self.context else ""
        return InputError(f"{self.path}: {where}{cause}{context}")

    def refusal(self, cause: str) -> InputError:
        """An error that also lists what was skipped."""
        return self.error("\n  skipped ".join([cause, *self._skips()]))

    def _skips(self) -> list[str]:
        return [entry.describe(self.place) for entry in self.skipped.values()]

    def option(self, key: str, *values: object) -> str:
        """The option that settles a doubt, ready to paste, and its other values."""
        first = shlex.quote(f"data.{self.name}.{key}={values[0]}")
        others = f" (or {', '.join(map(str, values[1:]))})" if values[1:] else ""
        return f"--set {first}{others}"

    def lines(self) -> list[str]:
        """All but the warnings, for the terminal."""
        notes = {"read": self.read, "assumed": self.assumed, "skipped": self._skips()}
        return [
            f"{self.topic}: {self.messages} messages from {self.path}",
            *(f"  {label:<8} {note}" for label, listed in notes.items() for note in listed),
        ]

    def as_dict(self) -> dict[str, Any]:
        private = "place", "context", "given", "used"
        own = {key: value for key, value in vars(self).items() if key not in private}
        return {**own, "skipped": [vars(entry) for entry in self.skipped.values()]}
