"""Playing a stream of messages against the wall clock, under an operator's commands."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Final, TypeGuard

from starloop.bus.codec import MalformedError, is_end, pack, unpack_untrusted, validate
from starloop.bus.errors import suggest
from starloop.bus.log import log
from starloop.bus.messages import KINDS, Message
from starloop.bus.recording import FLUSH_S, Recorder
from starloop.bus.server import CLOCK_S, SCENARIO_S, SETTLE_S, Server
from starloop.fsw.scenario import Scenario
from starloop.tools.replay.ordering import ROUNDING_S, Due

# Gives the messages from a time on (None: all of them), each with the time at which it is due.
Source = Callable[[float | None], Iterator[Due]]

_ARGUMENTS: Final = {
    "pause": (), "resume": (), "step": ("count",), "seek": ("t",), "speed": ("speed",), "stop": (),
}  # fmt: skip
_INBOUND_AT_ONCE: Final = 100
_BURST: Final = 500
# A message that is out of order is due after its own time, so a seek reads from this much earlier.
_LOOK_BACK_S: Final = 5.0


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
    """`t` is the time up to which messages are due, and `played` how many have gone out.

    A `clock` follows all the messages up to its time and no other, but for the first after a jump.
    """

    def __init__(
        self,
        source: Source,
        scenario: Scenario,
        programme: Programme,
        server: Server,
        recorder: Recorder | None,
        stop: threading.Event,
        history_endpoint: str,
    ) -> None:
        self._history_endpoint = history_endpoint
        self._source, self._scenario, self._programme = source, scenario, programme
        self._server, self._recorder, self._stop = server, recorder, stop
        self._speed, self._paused = programme.speed, programme.paused
        self._done_at: dict[float, float] = {}
        self._next: Due | None = None
        self.t = self._due = self._origin = self._wall = 0.0
        self.played = 0
        self._rewind(None)

    def run(self, show: Callable[[float], None]) -> None:
        """Play to the end or until stopped. `show` is told the time now and then."""
        try:
            self._await_subscribers()
            self._set_time(self.t)
            self._play(show)
        finally:
            self._paused = True
            self._announce_time()
            self._server.publish_end(self.t, "replay", "The replay has ended")

    def _play(self, show: Callable[[float], None]) -> None:
        loop, hold = self._programme.loop, self._programme.hold
        self._do_periodic_work(show)
        while not self._stop.is_set():
            self._play_due()
            self._do_periodic_work(show)
            if self._next is None and loop and self.played and not self._paused:
                self._announce_time()  # so that the next one is seen to go back
                self._rewind(None)
                self._announce_time()
                self._play_due()
            elif self._next is None:
                if not (hold or self._paused):
                    break
                self._paused = True
            self._serve(self._idle_s())

    def _await_subscribers(self) -> None:
        until = time.monotonic() + self._programme.patience_s
        while (left_s := until - time.monotonic()) > 0 and not self._stop.is_set():
            if self._serve(min(left_s, CLOCK_S)):
                until = time.monotonic() + SETTLE_S

    def _serve(self, wait_s: float) -> bool:
        """Wait for a command, and obey it. Returns whether there is a new subscription."""
        self._server.wait(wait_s)
        prefixes = list(self._server.subscriptions())
        if any(b"scenario".startswith(prefix) for prefix in prefixes):
            self._done_at.pop(SCENARIO_S, None)
        for _ in range(_INBOUND_AT_ONCE):
            if not (frames := self._server.receive()):
                break
            if command := _command_in(frames):
                self._obey(command)
                break  # what a seek has made due goes out before the next clock
        return bool(prefixes)

    def _play_due(self) -> None:
        if not self._paused:
            flat_out = math.isinf(self._speed)
            elapsed_s = time.monotonic() - self._wall
            self._due = math.inf if flat_out else self._origin + elapsed_s * self._speed
        # Without a subscriber nothing is sent, and a whole block takes no longer than a burst.
        self._publish_next(self._due, _BURST if self._server.prefixes else None)
        while self._publish_next(self.t, None):  # a burst must not split the messages of one time
            pass
        if self._next and self._next.when[0] > self._due + ROUNDING_S:
            self.t = self._due

    def _publish_next(self, until: float, most: int | None) -> bool:
        """Publish from the next block what is due by that time. Returns whether there was any."""
        if self._next is None:
            return False
        count = int(self._next.when[:most].searchsorted(until + ROUNDING_S, "right"))
        if not count:
            return False
        when, entries = self._next.take(slice(count))
        for topic, _, payload in entries if self._server.prefixes else ():
            if not (topic == "event" and is_end(payload)):  # the replay sends its own
                self._server.publish(topic, payload)
        if self._recorder:
            self._recorder.write_entries(entries)
        self.played += count
        self.t = max(self.t, float(when[-1]))
        rest = self._next.take(slice(count, None))
        self._next = rest if len(rest.when) else next(self._stream, None)
        return True

    def _idle_s(self) -> float:
        if self._next and self._next.when[0] <= self._due + ROUNDING_S:
            return 0.0
        if self._paused or not self._next:
            return CLOCK_S
        due_wall = self._wall + (float(self._next.when[0]) - self._origin) / self._speed
        return min(max(due_wall - time.monotonic(), 0.001), CLOCK_S)

    def _rewind(self, t: float | None) -> None:
        if t is None:
            blocks = self._source(None)
        else:
            blocks = (
                due.take(due.when >= t - ROUNDING_S) for due in self._source(t - _LOOK_BACK_S)
            )
        self._stream = (due for due in blocks if len(due.when))
        self._next = next(self._stream, None)
        self._set_time(self._programme.start if t is None else t)
        self._done_at.pop(CLOCK_S, None)  # a display waits for the second clock

    def _set_time(self, t: float) -> None:
        self.t = self._due = self._origin = t
        self._wall = time.monotonic()

    def _do_periodic_work(self, show: Callable[[float], None]) -> None:
        if self._is_time(SCENARIO_S):
            span = {"start": self._programme.start, "end": self._programme.end}
            json, history = self._scenario.to_json(), self._history_endpoint
            self._say("scenario", json=json, replay=span, history=history)
        if self._is_time(CLOCK_S):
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

    def _say(self, topic: str, **fields: object) -> None:
        self._server.publish(topic, pack(self._server.numbered(topic, self.t, fields)))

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

    def _carry_out(self, name: str, args: Message) -> None:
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

    def _seek(self, t: object) -> None:
        start, end = self._programme.start, self._programme.end
        if self._recorder:
            raise ValueError("a replay that is being recorded cannot seek")
        if not (_is_number(t) and start <= t <= end):
            raise ValueError(f"t must be a time from {start:g} to {end:g} s")
        self._rewind(float(t))

    def _step(self, count: object) -> None:
        if type(count) is not int or count < 1:
            raise ValueError("count must be a whole number, at least 1")
        if not self._paused:
            self._paused = True
            self._set_time(self.t)
        self._due += count / self._scenario.estimator.rate_hz


def _command_in(frames: list[bytes]) -> Message | None:
    if len(frames) != 2 or frames[0] != b"command":
        return None
    try:
        command = unpack_untrusted(frames[1]) | {"t": 0.0, "seq": 0}
        validate(KINDS["command"], command)
    except MalformedError:
        return None
    return command


def _is_number(value: object) -> TypeGuard[float]:
    return type(value) in (int, float)
