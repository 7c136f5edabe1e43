"""Follows the bus through runs, seeks and loops, and makes a few small frames a second of it."""

import json
import math
import time
import uuid
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Final

from starloop.bus.codec import validate
from starloop.bus.history import LASTING_TOPICS, HistoryRequest
from starloop.bus.messages import KINDS, Message
from starloop.fsw.scenario import Scenario, parse_scenario
from starloop.tools.console.scenario_view import scenario_view
from starloop.tools.console.state import MALFORMED, State, checked
from starloop.tools.console.status import RECENT_S

_UNUSED: Final = ("consumed", "ack", "drive", "torque", "smoothed")
# History starts this long before the plots do, so that their left edge does not depend on it.
_MARGIN_S: Final = 10.0
_MOST_WAITING: Final = 200_000


def subscriptions() -> set[str]:
    """The topics that the page shows. A scenario with a plug-in's sensor adds to them."""
    return KINDS.keys() - _UNUSED


class Digest:
    """A frame is JSON: the present `state`, the new `events`, and each series' changed `rows`.

    With `reset`, the page first forgets what it has. In a replay, messages count from the `clock`
    that follows them, so a frame never shows a part of a tick. After a jump in time the frames
    keep the old state, until the new one has been made from the replay's history.
    """

    def __init__(self) -> None:
        self._heard_at: float | None = None
        self._request: HistoryRequest | None = None
        # The bus's messages while a request is out. Losing some leads to a new request.
        self._waiting: deque[tuple[str, bytes]] = deque(maxlen=_MOST_WAITING)
        self._needs_reset = True
        self._start_run()

    @property
    def is_seeking(self) -> bool:
        return self._state is not self._shown or self._request is not None

    def push(self, topic: str, payload: bytes) -> None:
        self._heard_at = time.monotonic()
        if self._request:
            self._waiting.append((topic, payload))
        else:
            self._take(topic, payload)

    def acknowledge(self, key: str) -> None:
        self._acknowledged.add(key)

    def fetch_history(self, span_s: float) -> None:
        """In a replay, take a step toward a state that has the last `span_s` seconds."""
        if self._request:
            return self._receive_history(self._request)
        # The first clock after a jump may come before the messages of its own time.
        if not (self._replayed and self._clock and self._clocks_since_jump >= 2):
            return
        end = self._clock["t"]
        start = end - max(span_s, RECENT_S) - _MARGIN_S
        if self.is_seeking or self._state.whole_from > start:
            self._fetched = State(self._scenario, replayed=True)
            self._fetched.clock, self._fetched.whole_from = self._clock, start
            if self._history_endpoint:
                self._request = HistoryRequest(self._history_endpoint, start, end, subscriptions())
            else:
                self._show_without_history()

    def frame(self, behind: bool = False) -> str:
        """What has changed since the last frame. `behind` says that the bus has more waiting."""
        shown = self._shown
        shown.update()
        self._present = shown.describe(self._acknowledged) | {
            "run": self._run,
            "answers": list(self._answers),
            "seeking": self.is_seeking,
            "behind": behind,
            "quiet_s": None if self._heard_at is None else time.monotonic() - self._heard_at,
        }
        rows = {key: new for key, series in shown.series.items() if (new := series.take_unsent())}
        head = {"events": list(shown.unsent_events), "state": self._present}
        frame = self.snapshot() if self._needs_reset else _encode(head, rows)
        shown.unsent_events.clear()
        self._needs_reset = False
        return frame

    def snapshot(self) -> str:
        """All that is kept, as one frame. Call it straight after `frame`."""
        head = {"reset": True, "scenario": self._view, "events": list(self._shown.events)}
        rows = {key: series.texts for key, series in self._shown.series.items()}
        return _encode(head | {"state": self._present}, rows)

    def _start_run(self) -> None:
        self._run = uuid.uuid4().hex
        self._announcement: Message | None = None
        self._scenario: Scenario | None = None
        self._view: Message | None = None
        self._replayed = self._ended = False
        self._history_endpoint = ""
        self._clock: Message | None = None
        self._acknowledged: set[str] = set()
        self._answers: deque[Message] = deque(maxlen=10)
        self._jump()

    def _jump(self) -> None:
        """Begin a new state, as the messages that follow do not continue those before."""
        self._state = State(self._scenario, self._replayed)
        self._unclocked: dict[str, list[bytes]] = {}
        self._clocks_since_jump = 0
        if not self._replayed:
            self._show(self._state)

    def _show(self, state: State) -> None:
        self._state = self._shown = state
        self._needs_reset = True

    def _take(self, topic: str, payload: bytes) -> None:
        if self._ended:
            self._start_run()
        try:
            if topic == "clock":
                self._on_clock(checked(topic, payload))
            elif topic == "scenario":
                self._on_scenario(checked(topic, payload))
            elif topic == "event" and self._is_about_the_bus(checked(topic, payload)):
                return
            elif self._replayed:
                self._unclocked.setdefault(topic, []).append(payload)
            else:
                self._state.add(topic, [payload])
        except MALFORMED:
            self._state.malformed += 1

    def _is_about_the_bus(self, event: Message) -> bool:
        """Act on `ended` and on a replay's answers, which are no part of what it plays."""
        if event["name"] == "ended":
            self._state.add_event(event)
            self._ended = True
        elif (event["name"], event["source"]) == ("command", "replay"):
            self._answers.append(event | {"text": event["text"][:500]})
            if event["text"] == "seek accepted":
                self._jump()
        else:
            return False
        return True

    def _on_clock(self, clock: Message) -> None:
        if before := self._clock:
            has_gap = self._replayed and clock["seq"] > before["seq"] + 1
            if clock["seq"] < before["seq"]:
                self._start_run()
            elif has_gap or clock["t"] < before["t"] - 1e-3:
                self._jump()
        if not self._clocks_since_jump:
            self._jump_t = clock["t"]
        self._clock = self._state.clock = clock
        self._clocks_since_jump += 1
        self._add(self._state, self._unclocked)
        self._unclocked = {}

    def _on_scenario(self, message: Message) -> None:
        before = self._announcement
        differs = before and any(
            before.get(k) != message.get(k) for k in ("json", "replay", "history")
        )
        if before is None or differs or message["seq"] < before["seq"]:
            scenario = parse_scenario(json.loads(message["json"]))
            view = scenario_view(scenario, message.get("replay"))
            if before:
                self._start_run()
            self._scenario, self._view, self._needs_reset = scenario, view, True
            self._replayed = "replay" in message
            self._history_endpoint = message.get("history", "")
            if self._replayed:
                self._show(State(None, replayed=True))
                self._jump()
            else:
                self._state.status.adopt(scenario)
        self._announcement = message
        if conditions := message.get("conditions"):
            for event in conditions["events"]:
                validate(KINDS["event"], event)
            self._state.status.conditions.restore(conditions)

    def _receive_history(self, request: HistoryRequest) -> None:
        for part in request.parts():
            self._add(self._fetched, part)
            self._fetched.update()
        if request.complete is None and not request.stalled:
            return
        request.close()
        self._request = None
        if request.complete:
            self._show(self._fetched)
        elif request.complete is False:
            self._show_without_history()
        while self._waiting:
            self._take(*self._waiting.popleft())

    def _show_without_history(self) -> None:
        if self.is_seeking and self._jump_t > 0:
            self._state.gap_t = self._jump_t
        self._state.whole_from = -math.inf
        self._show(self._state)

    @staticmethod
    def _add(state: State, messages: Mapping[str, list[bytes]]) -> None:
        # A command comes before the events that it causes.
        for topic in (*LASTING_TOPICS, *(messages.keys() - LASTING_TOPICS)):
            state.add(topic, messages.get(topic, []))


def _encode(head: Message, rows: Mapping[str, Iterable[str]]) -> str:
    """Rows are kept as JSON already, which makes a snapshot cheap."""
    strict = json.loads(json.dumps(head, default=str, skipkeys=True), parse_constant=lambda _: None)
    series = ",".join(f"{json.dumps(key)}:[{','.join(new)}]" for key, new in rows.items())
    return f'{json.dumps(strict)[:-1]},"rows":{{{series}}}}}'
