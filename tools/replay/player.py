"""Playing a stream of messages against the wall clock, under an operator's commands."""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Final, TypeGuard

from starloop.bus.codec import pack
from starloop.bus.errors import suggest
from starloop.bus.log import log
from starloop.bus.messages import Message
from starloop.bus.recording import FLUSH_S, Recorder
from starloop.fsw.scenario import Scenario
from starloop.tools.replay.ordering import Due
from starloop.tools.replay.outlet import Outlet

# Gives the messages from a time on (None: all of them), each with the time at which it is due.
Source = Callable[[float | None], Iterator[Due]]

_ARGUMENTS: Final = {
    "pause": (), "resume": (), "step": ("count",), "seek": ("t",), "speed": ("speed",), "stop": (),
}  # fmt: skip
_CLOCK_S, _SCENARIO_S = 0.1, 2.0
# ZeroMQ clients that were started first try again every 0.1 to 0.2 s.
_SETTLE_S: Final = 0.25
_BURST: Final = 500
_ROUNDING_S: Final = 1e-9


@dataclass(frozen=True)
class Programme:
    """What to play, and how. `hold` pauses at the end; `patience_s` is for a first subscriber."""

    start: float
    end: float
    speed: float = 1.0
    loop: bool = False
    paused: bool = False
    hold: bool = False
    patience_s: float = 0.0


class Player:
    """`t` is the time up to which messages are due, and `played` how many have gone out."""

    def __init__(
        self,
        source: Source,
        scenario: Scenario,
        programme: Programme,
        outlet: Outlet,
        recorder: Recorder | None,
        stop: threading.Event,
    ) -> None:
        self._source, self._scenario, self._programme = source, scenario, programme
        self._outlet, self._recorder, self._stop = outlet, recorder, stop
        self._speed, self._paused = programme.speed, programme.paused
        self._seqs: Counter[str] = Counter()
        self._done_at: dict[float, float] = {}
        self._next: Due | None = None
        self.t = self._due = self._origin = self._wall = 0.0
        self.played = 0
        self._rewind(None)

    def run(self, show: Callable[[float], None]) -> None:
        """Play to the end or until stopped. `show` is told the time now and then."""
        self._await_subscribers()
        self._set_time(self.t)
        while not self._stop.is_set():
            self._chores(show)
            self._play_due()
            if self._next is None:
                if self._programme.loop and self.played and not self._paused:
                    self._rewind(None)
                    self._announce_time()
                elif self._programme.hold or self._paused:
                    self._paused = True
                else:
                    break
            for command in self._outlet.commands(self._idle_s()):
                self._obey(command)
        self._paused = True
        self._announce_time()

    def _await_subscribers(self) -> None:
        outlet, deadline = self._outlet, time.monotonic() + self._programme.patience_s
        while self._programme.patience_s and not self._stop.is_set():
            until = outlet.subscribed_at + _SETTLE_S if outlet.subscriptions else deadline
            if (left_s := until - time.monotonic()) <= 0:
                return
            for command in outlet.commands(min(left_s, _CLOCK_S)):
                self._obey(command)

    def _play_due(self) -> None:
        if not self._paused:
            flat_out = math.isinf(self._speed)
            elapsed_s = time.monotonic() - self._wall
            self._due = math.inf if flat_out else self._origin + elapsed_s * self._speed
        if self._next is None:
            return
        # Without a subscriber nothing is sent, and a whole block takes no longer than a burst.
        most = _BURST if self._outlet.subscriptions else len(self._next.when)
        ripe = int(self._next.when.searchsorted(self._due + _ROUNDING_S, "right"))
        if count := min(ripe, most):
            when, entries = self._next.take(slice(count))
            for topic, _, payload in entries if self._outlet.subscriptions else ():
                self._outlet.publish(topic, payload)
            if self._recorder:
                self._recorder.write_entries(entries)
            self.played += count
            self.t = max(self.t, float(when[-1]))
            rest = self._next.take(slice(count, None))
            self._next = rest if len(rest.when) else next(self._stream, None)
        if self._next and self._next.when[0] > self._due + _ROUNDING_S:
            self.t = self._due

    def _idle_s(self) -> float:
        if self._next and self._next.when[0] <= self._due + _ROUNDING_S:
            return 0.0
        if self._paused or not self._next:
            return _CLOCK_S
        due_wall = self._wall + (float(self._next.when[0]) - self._origin) / self._speed
        return min(max(due_wall - time.monotonic(), 0.001), _CLOCK_S)

    def _rewind(self, t: float | None) -> None:
        self._stream = (due for due in self._source(t) if len(due.when))
        self._next = next(self._stream, None)
        self._set_time(self._programme.start if t is None else t)

    def _set_time(self, t: float) -> None:
        self.t = self._due = self._origin = t
        self._wall = time.monotonic()

    def _chores(self, show: Callable[[float], None]) -> None:
        if self._is_time(_SCENARIO_S):
            span = {"start": self._programme.start, "end": self._programme.end}
            self._say("scenario", json=self._scenario.to_json(), replay=span)
        if self._is_time(_CLOCK_S):
            self._announce_time()
            if not self._paused:
                show(self.t)
        if self._recorder and self._is_time(FLUSH_S):
            self._recorder.flush()

    def _is_time(self, period_s: float) -> bool:
        if time.monotonic() - self._done_at.get(period_s, -math.inf) < period_s:
            return False
        self._done_at[period_s] = time.monotonic()
        return True

    def _announce_time(self) -> None:
        if math.isinf(self._speed):
            return self._say("clock", speed=0.0, paused=self._paused)
        wall_t0 = time.time() - self.t / self._speed
        self._say("clock", speed=self._speed, paused=self._paused, wall_t0=wall_t0)

    def _say(self, topic: str, **fields: Any) -> None:
        self._outlet.publish(topic, pack({"t": self.t, "seq": self._seqs[topic], **fields}))
        self._seqs[topic] += 1

    def _obey(self, command: Message) -> None:
        name, reason = command["name"], ""
        try:
            self._carry_out(name, command.get("args") or {})
        except ValueError as error:
            reason = str(error)
            log.warning(f"refused a command: {reason}")
        self._say(
            "event",
            name="command",
            level="warning" if reason else "info",
            source="replay",
            text=f"{name} refused: {reason}" if reason else f"{name} accepted",
            id=command["id"],
            ok=not reason,
            reason=reason,
        )
        self._announce_time()

    def _carry_out(self, name: str, args: dict[str, Any]) -> None:
        if name not in _ARGUMENTS:
            raise ValueError(f"a replay has no command {name!r}; {suggest(name, _ARGUMENTS)}")
        if unknown := [key for key in args if key not in _ARGUMENTS[name]]:
            hint = suggest(str(unknown[0]), _ARGUMENTS[name])
            raise ValueError(f"{name} has no argument {unknown[0]!r}; {hint}")
        if name == "stop":
            self._stop.set()
        elif name == "seek":
            self._seek(args.get("t"))
        elif name == "step":
            self._step(args.get("count", 1))
        elif name == "speed":
            speed = math.inf if args.get("speed") == "max" else args.get("speed")
            if not (_is_number(speed) and speed > 0):
                raise ValueError("speed must be a positive number or 'max'")
            self._speed = float(speed)
            if not self._paused:
                self._set_time(self.t)
        elif name == "resume" and self._programme.hold and not (self._next or self._recorder):
            self._paused = False
            self._rewind(None)
        elif self._paused != (name == "pause"):
            self._paused = not self._paused
            self._set_time(self.t)

    def _seek(self, t: Any) -> None:
        start, end = self._programme.start, self._programme.end
        if self._recorder:
            raise ValueError("a replay that is being recorded cannot seek")
        if not (_is_number(t) and start <= t <= end):
            raise ValueError(f"t must be a time from {start:g} to {end:g} s")
        self._rewind(float(t))

    def _step(self, count: Any) -> None:
        if type(count) is not int or count < 1:
            raise ValueError("count must be a whole number, at least 1")
        if not self._paused:
            self._paused = True
            self._set_time(self.t)
        self._due += count / self._scenario.estimator.rate_hz


def _is_number(value: Any) -> TypeGuard[float]:
    return type(value) in (int, float)
