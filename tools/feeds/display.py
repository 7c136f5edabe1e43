"""What every display is given, and how a message becomes single values."""

import json
import math
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, Final, NamedTuple

from starloop.bus.log import log
from starloop.bus.messages import Kind, Message
from starloop.fsw.scenario import Scenario

_WARN_EVERY_S: Final = 10.0
_CASTS: Final[dict[str, Callable[[Any], Any]]] = {
    "float": float,
    "int": int,
    "bool": bool,
    "text": str,
    "map": lambda value: json.dumps(value, default=repr, skipkeys=True),
}


class Sample(NamedTuple):
    """One message of the bus. `time_ns` is the epoch plus its `t`."""

    topic: str
    kind: Kind
    time_ns: int
    message: Message
    payload: bytes


class Counts(Counter[str]):
    """A loss is counted every time, and said every few seconds."""

    def __init__(self, *names: str) -> None:
        super().__init__(dict.fromkeys(names, 0))
        self._warned_at: dict[str, float] = {}

    def lose(self, name: str, count: int, why: str) -> None:
        self[name] += count
        if time.monotonic() - self._warned_at.get(name, -math.inf) > _WARN_EVERY_S:
            self._warned_at[name] = time.monotonic()
            log.warning(why, **{name: self[name]})


class Display:
    """No method but `close` may wait for the program at the other end."""

    address: str
    counts: Counts

    def begin(self, scenario: Scenario, topics: list[str]) -> None:
        """A run begins, or a replay goes back in time. More topics may follow unannounced."""

    def show(self, sample: Sample) -> None:
        raise NotImplementedError

    def set_time(self, time_ns: int) -> None:
        """The run has reached this time."""

    def check(self) -> None:
        """Raise InputError if the display has turned out to be set up wrongly."""

    def close(self) -> None:
        raise NotImplementedError


def flatten(kind: Kind, message: Message) -> dict[str, Any]:
    """The table's fields in the table's types, `q` as `q_0` to `q_3`, and no NaN or infinity."""
    flat: dict[str, Any] = {}
    for name, field in kind.fields.items():
        # A picture is no time series.
        if (value := message.get(name)) is None or name == "preview":
            continue
        cast = _CASTS[field.type]
        if field.size:
            flat |= {f"{name}_{i}": cast(v) for i, v in enumerate(value) if math.isfinite(v)}
        elif field.type != "float" or math.isfinite(value):
            flat[name] = cast(value)
    return flat
