"""NASA's simulator 42 as a run's world, through the socket of its Inp_IPC.txt.

42 waits for an Ack after each message. That is held back until the run needs the message.
"""

import math
import re
from collections import deque
from datetime import UTC, datetime, timedelta
from typing import Final

import numpy as np
from scipy.spatial.transform import Rotation

from starloop.bus.codec import unpack, validate
from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.bus.messages import KINDS, Message
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import TIME_TOLERANCE_S
from starloop.tools.links.link import Bus, Link
from starloop.tools.links.ports import Port

DEFAULT_LISTEN: Final = "127.0.0.1:10001"

_END: Final = re.compile(rb"\[(?:ENDMSG|EOF)\]")
_TIME: Final = re.compile(r"TIME +(\d{4})-(\d{1,3})-(\d\d):(\d\d):(\d{1,2}(?:\.\d*)?)")
_MOST_BYTES, _MOST_MESSAGES = 1 << 20, 10_000
# In real time the truth is published this much wall time early, and is useless when this late.
_LEAD_S, _LATE_S = 0.1, 1.0
# If 42's first message is no later after the scenario's epoch, the two have the same one.
_SAME_EPOCH_S: Final = 10.0


def parse(
    text: str, spacecraft: int, orbit: int, last_q: list[float]
) -> tuple[datetime, dict[str, Message]]:
    """One message's time, and its `truth` and `environment`; or ValueError.

    42 sends before it updates the Sun and the field, so they are in the axes of `last_q`.
    """
    if not (time := _TIME.search(text)):
        raise ValueError("it has no TIME line")
    year, day, hours, minutes, seconds = map(float, time.groups())
    since = timedelta(day - 1, seconds, hours=hours, minutes=minutes)
    lines = {key.strip(): rest for key, _, rest in (s.partition("=") for s in text.splitlines())}

    def vector(*keys: str) -> list[float]:
        given = next(filter(None, map(lines.get, keys)), "")
        return [float(word) for word in given.strip(" []").split()]

    own = f"SC[{spacecraft}]"
    truth: Message = {"q": vector(f"{own}.qn", f"{own}.B[0].qn")}
    if not truth["q"]:
        raise ValueError(f'it has no {own}.qn; give Inp_IPC.txt the prefix "SC"')
    if rate := vector(f"{own}.wn", f"{own}.B[0].wn"):
        truth["rate"] = rate
    validate(KINDS["truth"], truth | {"t": 0.0, "seq": 0})
    messages, environment = {"truth": truth}, {}
    for name, key in (("position", "Pos"), ("velocity", "Vel")):
        if of_orbit := vector(f"Orb[{orbit}].{key}N"):
            environment[name] = np.add(of_orbit, vector(f"{own}.{key}R") or 0.0).tolist()
    if "position" in environment:
        for name, key in (("sun", "svb"), ("field", "bvb")):
            if any(in_body := vector(f"{own}.{key}")):
                environment[name] = Rotation.from_quat(last_q or truth["q"]).apply(in_body).tolist()
        validate(KINDS["environment"], environment | {"t": 0.0, "seq": 0})
        messages = {"environment": environment} | messages
    return datetime(int(year), 1, 1, tzinfo=UTC) + since, messages


class Nasa42(Link):
    COUNTS = ("received", "published", "late", "malformed", "dropped")

    def __init__(self, bus: Bus, port: Port, spacecraft: int, orbit: int) -> None:
        super().__init__(bus, port)
        self._numbers, self._pending = (spacecraft, orbit), b""
        self._queue: deque[tuple[datetime, dict[str, Message]]] = deque()
        self._reset()

    def _reset(self) -> None:
        self._clock: Message = {}
        self._last_q: list[float] = []
        self._origin: datetime | None = None
        self._newest_t, self._owes_ack = -math.inf, False

    def adopt(self, scenario: Scenario, replayed: bool) -> None:
        if not scenario.world.external:
            raise InputError("the run has a world of its own; give it --set world.external=true")

    def from_bus(self, topic: str, payload: bytes) -> None:
        message = unpack(payload)
        if topic == "clock":
            self._clock, self._owes_ack = message, not message["speed"]
        elif topic == "event" and message["name"] == "ended":
            self._reset()

    def from_port(self, pieces: list[bytes]) -> None:
        *texts, self._pending = _END.split(self._pending + b"".join(pieces))
        if len(self._pending) > _MOST_BYTES:
            self._pending = b""
            self.drop("malformed", "a message from 42 has no [ENDMSG]")
        for text in texts:
            self.counts["received"] += 1
            try:
                message = parse(text.decode(errors="replace"), *self._numbers, self._last_q)
            except (ValueError, OverflowError) as error:
                self.drop("malformed", f"a message from 42: {error}")
                self.port.send(b"Ack\0")
                continue
            self._last_q = message[1]["truth"]["q"]
            if len(self._queue) < _MOST_MESSAGES:
                self._queue.append(message)
            else:
                self.drop("dropped", "42 does not wait; set Allow Blocking in Inp_IPC.txt")

    def work(self) -> float:
        if not (self.ready and self._clock):
            return math.inf
        t = self._clock["t"]
        needed_t = t + _LEAD_S * self._clock["speed"] - TIME_TOLERANCE_S
        while self._queue and self._newest_t < needed_t:
            self._release(*self._queue.popleft())
            self.port.send(b"Ack\0")
        if self._newest_t >= t - TIME_TOLERANCE_S:
            if self._owes_ack:
                self._owes_ack = False
                self.client.publish("ack/truth", {"t": t})
        elif self._origin and self.port.fileno() is None:
            log.info("42 has ended, so the run is stopped")
            self.client.publish("command", {"id": "nasa42", "name": "stop"})
            self._reset()
        return math.inf

    def _release(self, time: datetime, messages: dict[str, Message]) -> None:
        self._origin = self._origin or self._choose_origin(time, "environment" in messages)
        t = (time - self._origin).total_seconds()
        if t <= self._newest_t or t < self._clock["t"] - _LATE_S:
            return self.drop("late", "42 is behind the run; give it the time mode FAST")
        self._newest_t = t
        self.counts["published"] += 1
        for topic, message in messages.items():
            self.client.publish(topic, {"t": t} | message)

    def _choose_origin(self, first: datetime, has_orbit: bool) -> datetime:
        assert self.scenario
        if not has_orbit:
            log.warning(
                f"42 sends no Orb[{self._numbers[1]}].PosN, so the orbit, the Sun and the field "
                'are the scenario\'s; give Inp_IPC.txt the prefix "Orb"'
            )
        if 0 <= (first - self.scenario.start).total_seconds() <= _SAME_EPOCH_S:
            return self.scenario.start
        log.warning(
            "42's date is not the scenario's epoch, so the run's dates are not 42's; give the run "
            f"--set epoch={first:%Y-%m-%dT%H:%M:%S}Z"
        )
        return first - timedelta(seconds=self._clock["t"])
