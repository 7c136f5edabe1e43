"""What the page shows at one time, as a function of the messages up to that time.

It depends on every event and command, on the newest message of each topic, and on the messages of
the span that is plotted. It does not depend on how those were split into frames.
"""

import base64
import json
import math
from collections import deque
from typing import Final

import numpy as np

from starloop.bus.codec import MAX_TIME_S, unpack_untrusted, validate
from starloop.bus.columns import decode_columns
from starloop.bus.errors import InputError
from starloop.bus.history import LASTING_TOPICS
from starloop.bus.messages import KINDS, Message, kind_of, measured_by
from starloop.fsw.scenario import Scenario
from starloop.tools.console.status import Status
from starloop.tools.console.traces import Series, Trace, Tracer

HISTORY_EVENTS: Final = 200
MALFORMED: Final = (
    ValueError, TypeError, KeyError, AttributeError, IndexError, OverflowError, RecursionError,
    InputError,
)  # fmt: skip
_MAX_TOPICS: Final = 512


class State:
    """In a replay it has every message from `whole_from` on, or else lacks those before `gap_t`."""

    def __init__(self, scenario: Scenario | None, replayed: bool) -> None:
        self.status = Status(replayed)
        self.clock: Message | None = None
        self.series: dict[str, Series] = {}
        self.events: deque[Message] = deque(maxlen=HISTORY_EVENTS)
        self.unsent_events: deque[Message] = deque(maxlen=HISTORY_EVENTS)
        self.malformed = 0
        self.whole_from = -math.inf
        self.gap_t: float | None = None
        self._tracer = Tracer()
        self._pending: dict[str, list[bytes]] = {}
        if scenario:
            self.status.adopt(scenario)

    def add(self, topic: str, payloads: list[bytes]) -> None:
        if topic not in LASTING_TOPICS:
            self._pending.setdefault(topic, []).extend(payloads)
            return
        for payload in payloads:
            try:
                message = checked(topic, payload)
                if topic == "event":
                    self.add_event(message)
                else:
                    self.status.conditions.note(topic, message)
            except MALFORMED:
                self.malformed += 1

    def add_event(self, event: Message) -> None:
        event["text"] = event["text"][:500]
        self.status.conditions.note("event", event)
        self.events.append(event)
        self.unsent_events.append(event)

    def update(self) -> None:
        """Decode what has been added, a topic at a time."""
        pending, self._pending = self._pending, {}
        streams, traces = self.status.streams, list[Trace]()
        for topic, payloads in pending.items():
            if kind_of(topic) and (topic in streams or len(streams) < _MAX_TOPICS):
                traces += self._decode(topic, payloads)
        for key, t, values in (*traces, *self._tracer.errors()):
            if len(t):
                self.series.setdefault(key, Series()).add(t, values)

    def describe(self, acknowledged: set[str]) -> Message:
        """All but the series and the events. It takes the alarms that have ended out of the set."""
        latest = {topic: stream.last for topic, stream in sorted(self.status.streams.items())}
        # A live run's clock is up to 0.1 s older than its data.
        timed = [self.clock, None if self.status.replayed else latest.get("attitude")]
        now = max(
            (m["t"] for m in filter(None, timed if any(timed) else latest.values())), default=0
        )
        now = round(now, 7)  # a sum of steps is off in its last bits
        rows = self.status.rows(now)
        return {
            "t": now,
            "clock": self.clock,
            "malformed": self.malformed,
            "gap_t": self.gap_t,
            "latest": {topic: message for topic, message in latest.items() if _is_shown(topic)},
            "health": rows,
            "alarms": self.status.alarms(rows, acknowledged),
            "faults": self.status.faults(),
        }

    def _decode(self, topic: str, payloads: list[bytes]) -> list[Trace]:
        try:
            batch, last = decode_columns(topic, payloads), checked(topic, payloads[-1])
            batch = batch.take(np.abs(batch["t"]) <= MAX_TIME_S)
            if "preview" in last:
                last["preview"] = base64.b64encode(bytes(last["preview"])).decode()
            with np.errstate(invalid="ignore", over="ignore"):
                traces = list(self._tracer.traces(batch, self.status.scenario))
            self.status.note(batch, last)
        except MALFORMED:
            # By halves, so that a bad message does not take its neighbours with it.
            if half := len(payloads) // 2:
                return self._decode(topic, payloads[:half]) + self._decode(topic, payloads[half:])
            self.malformed += 1
            return []
        return traces


def checked(topic: str, payload: bytes) -> Message:
    """The fields of a message that the table knows. Raises one of MALFORMED."""
    kind = KINDS[topic.partition("/")[0]]
    message = unpack_untrusted(payload)
    try:
        validate(kind, message)
    except ValueError:
        # Starloop's own messages may hold NaN for a value that does not exist, such as a residual.
        known = json.loads(json.dumps(message), parse_constant=lambda _: 0.0)
        validate(kind, known)
    return {key: message[key] for key in kind.fields if key in message}


def _is_shown(topic: str) -> bool:
    return not topic.startswith("health/") and measured_by(topic) != "rate"
