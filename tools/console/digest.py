"""The bus, boiled down to a few small frames a second, and the history for a page that joins."""

import base64
import json
import math
import time
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any, Final

import numpy as np

from starloop.bus.codec import MAX_TIME_S, unpack_untrusted, validate
from starloop.bus.columns import decode_columns
from starloop.bus.errors import InputError
from starloop.bus.messages import KINDS, Message, kind_of, measured_by
from starloop.fsw.scenario import Scenario, parse_scenario
from starloop.tools.analysis.thinning import envelope
from starloop.tools.console.scenario_view import scenario_view
from starloop.tools.console.status import Status
from starloop.tools.console.traces import Trace, Tracer

_UNUSED: Final = ("consumed", "ack", "drive", "torque", "smoothed")
HISTORY_ROWS: Final = 6000
HISTORY_EVENTS: Final = 200
ROW_S: Final = 0.1
MAX_ROWS_A_FRAME: Final = 50
_MAX_TOPICS: Final = 512
_MALFORMED: Final = (
    ValueError, TypeError, KeyError, AttributeError, IndexError, OverflowError, RecursionError,
    InputError,
)  # fmt: skip


def subscriptions() -> set[str]:
    """The topics that the page shows. A scenario with a plug-in's sensor adds to them."""
    return KINDS.keys() - _UNUSED


class Digest:
    """A frame is JSON: `state` as it is now, and the new `rows` of each series and `events`.

    A row is a time, then the lowest and highest value of each channel since the row before.
    With `reset`, the page first forgets what it has.
    """

    def __init__(self) -> None:
        self._scenario: Scenario | None = None
        self._told: tuple[str, Any] | None = None
        self._view: dict[str, Any] | None = None
        self._clock: Message | None = None
        self._heard: float | None = None
        self._malformed = 0
        self._start_afresh = True
        self._state: dict[str, Any] = {}
        self._events: deque[Message] = deque(maxlen=HISTORY_EVENTS)
        self._new_events: deque[Message] = deque(maxlen=HISTORY_EVENTS)
        self._forget()

    def push(self, topic: str, payload: bytes) -> None:
        self._heard = time.monotonic()
        if topic not in ("clock", "scenario", "event", "command"):
            self._pending.setdefault(topic, []).append(payload)
            return
        try:
            message = _checked(topic, payload)
            if topic == "clock":
                self._on_clock(message)
            elif topic == "scenario":
                self._on_scenario(message)
            elif topic == "event":
                self._on_event(message)
            else:
                self._status.conditions.note(topic, message)
        except _MALFORMED:
            self._malformed += 1

    def acknowledge(self, key: str) -> None:
        self._status.acknowledged.add(key)

    def frame(self, behind: bool = False) -> str:
        """What has changed since the last frame. `behind` says that the bus has more waiting."""
        rows = {trace.key: _rows(trace) for trace in self._traces() if len(trace.t)}
        for key, new in rows.items():
            self._history.setdefault(key, deque(maxlen=HISTORY_ROWS)).extend(new)
        self._state = self._present() | {"behind": behind}
        head = {"events": list(self._new_events), "state": self._state}
        frame = self.snapshot() if self._start_afresh else _encode(head, rows)
        self._new_events.clear()
        self._start_afresh = False
        return frame

    def snapshot(self) -> str:
        """All that is kept, up to the last frame, as one frame."""
        head = {"reset": True, "scenario": self._view, "events": list(self._events)}
        return _encode(head | {"state": self._state}, self._history)

    def _forget(self) -> None:
        self._pending: dict[str, list[bytes]] = {}
        self._history: dict[str, deque[str]] = {}
        self._tracer, self._status = Tracer(), Status()
        self._start_afresh = True

    def _on_clock(self, clock: Message) -> None:
        # Time goes back at a seek, at the end of a loop, and when a new run takes the same ports.
        if self._clock and clock["t"] < self._clock["t"] - 1e-3:
            self._forget()
            answers = [event for event in self._new_events if event.get("source") == "replay"]
            self._events = deque(answers, HISTORY_EVENTS)
        self._clock = clock

    def _on_scenario(self, message: Message) -> None:
        told = (message["json"], message.get("replay"))
        if told != self._told:
            self._scenario = parse_scenario(json.loads(message["json"]))
            self._view = scenario_view(self._scenario, message.get("replay"))
            if self._told:
                self._forget()
            self._told, self._start_afresh = told, True
        if conditions := message.get("conditions"):
            for event in conditions["events"]:
                validate(KINDS["event"], event)
            self._status.conditions.events = conditions["events"]
            self._status.conditions.off = set(conditions["off"])

    def _on_event(self, event: Message) -> None:
        if event["source"] == "replay" and event["text"] == "seek accepted":
            self._forget()
        event = {key: event[key] for key in KINDS["event"].fields if key in event}
        event["text"] = event["text"][:500]
        self._status.conditions.note("event", event)
        self._events.append(event)
        self._new_events.append(event)

    def _traces(self) -> list[Trace]:
        traces: list[Trace] = []
        pending, self._pending = self._pending, {}
        streams = self._status.streams
        for topic, payloads in pending.items():
            if kind_of(topic) is None or (topic not in streams and len(streams) >= _MAX_TOPICS):
                continue
            try:
                batch, last = decode_columns(topic, payloads), _checked(topic, payloads[-1])
                batch = batch.take(np.abs(batch["t"]) <= MAX_TIME_S)
                with np.errstate(invalid="ignore", over="ignore"):
                    traces += self._tracer.traces(batch, self._scenario)
                if "preview" in last:
                    last["preview"] = base64.b64encode(bytes(last["preview"])).decode()
                self._status.note(batch, last)
            except _MALFORMED:
                self._malformed += 1
        return [*traces, *self._tracer.errors()]

    def _present(self) -> dict[str, Any]:
        latest = {topic: stream.last for topic, stream in self._status.streams.items()}
        timed = [self._clock, latest.get("attitude")]
        now = max(
            (m["t"] for m in filter(None, timed if any(timed) else latest.values())), default=0
        )
        rows = self._status.rows(now, self._scenario)
        return {
            "t": now,
            "clock": self._clock,
            "quiet_s": None if self._heard is None else time.monotonic() - self._heard,
            "malformed": self._malformed,
            "latest": {topic: message for topic, message in latest.items() if _is_shown(topic)},
            "health": rows,
            "alarms": self._status.alarms(rows),
            "faults": self._status.faults(),
        }


def _is_shown(topic: str) -> bool:
    return not topic.startswith("health/") and measured_by(topic) != "rate"


def _checked(topic: str, payload: bytes) -> Message:
    kind = KINDS[topic.partition("/")[0]]
    message = unpack_untrusted(payload)
    try:
        validate(kind, message)
    except ValueError:
        # Starloop's own messages may hold NaN for a value that does not exist, such as a residual.
        known = json.loads(json.dumps(message), parse_constant=lambda _: 0.0)
        validate(kind, known)
    return {key: message[key] for key in kind.fields if key in message}


def _rows(trace: Trace) -> list[str]:
    order = np.argsort(trace.t)
    t = trace.t[order]
    groups = min(max(round((t[-1] - t[0]) / ROW_S), 1), MAX_ROWS_A_FRAME)
    times, low, high = envelope(t, trace.values[order], groups)
    pairs = np.stack([low, high], axis=2).reshape(len(times), -1)
    return [
        "[" + ",".join([f"{when:.4f}", *map(_number, row)]) + "]"
        for when, row in zip(times.tolist(), pairs.tolist(), strict=True)
    ]


def _number(value: float) -> str:
    return f"{value:.5g}" if math.isfinite(value) else "null"


def _encode(head: dict[str, Any], rows: Mapping[str, Iterable[str]]) -> str:
    """Rows are kept as JSON already, which makes a snapshot cheap."""
    strict = json.loads(json.dumps(head, default=str, skipkeys=True), parse_constant=lambda _: None)
    series = ",".join(f"{json.dumps(key)}:[{','.join(new)}]" for key, new in rows.items())
    return f'{json.dumps(strict)[:-1]},"rows":{{{series}}}}}'
