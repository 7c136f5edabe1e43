"""Lockstep with external parts, which take turns within each tick."""

import math
import time
from collections.abc import Iterable
from typing import Final

from starloop.bus.errors import RunError
from starloop.bus.log import log
from starloop.bus.server import CLOCK_S
from starloop.fsw.runtime.launcher.relay import Relay
from starloop.fsw.runtime.launcher.supervisor import Supervisor
from starloop.fsw.runtime.launcher.timekeeper import Blocks
from starloop.fsw.runtime.parts import Part
from starloop.fsw.runtime.processes.plan import Plan

# A participant that has answered before is reminded only when it has been silent for this long.
_SLOW_S: Final = 2.0


class Turns(Blocks):
    """Lockstep a tick at a time: our truth, `clock`, our other data, `ack/starloop`, their acks."""

    def __init__(self, plan: Plan, relay: Relay, supervisor: Supervisor, timeout_s: float) -> None:
        super().__init__(plan, relay, supervisor)
        self._timeout_s = timeout_s
        self._announced = self._acknowledged = -math.inf
        self._waiting_since, self._told = math.inf, False
        self._newest = "nothing"

    def now(self) -> float:
        return max(self.committed(), 0.0)

    def is_still(self) -> bool:
        return self._acknowledged >= self.clock.limit and not self._missing()

    def hear(self, topic: str, t: float) -> None:
        self._newest = f"{topic} for t = {t:g} s"
        if not topic.startswith("ack/"):
            return
        name, step_t = "world" if topic == "ack/truth" else topic[4:], self.committed()
        # A tenth of a step is room enough for a time that was rounded on its way.
        is_current = abs(t - step_t) < 0.1 / self._rate_hz
        if is_current and name in self._missing():
            self._pass(name, step_t)
            self._relay.say(f"ack/{self._plan.parts[name].public_name}", t=step_t)

    def stop(self) -> None:
        super().stop()
        for name in self._missing():
            self._pass(name, self.committed())

    def work(self) -> float:
        t, own_world = self.committed(), "world" in self._plan.processes
        if self._announced < t and (not own_world or self._done("world") >= t):
            self._announced, self._waiting_since, self._told = t, time.monotonic(), False
            self._announce(t, still=False)
        if self._acknowledged < t <= self._announced and self._have_reached(t):
            self._acknowledged = t
            self._relay.say("ack/starloop", t=t)
        if self._acknowledged == t and not self._missing() and self._may_grant():
            self._grant(1)
            return 0.0
        if self._announced < t or t < 0:
            return math.inf
        if missing := self._missing():
            return self._remind(t, missing)
        self._announce_if_due()
        return self._announce_at

    def _missing(self) -> list[str]:
        return [name for name in self._plan.externals if self._reached[name] < self.committed()]

    def _remind(self, t: float, missing: list[str]) -> float:
        """Repeat the step for a participant that has joined late, and give up on it in the end."""
        now, who = time.monotonic(), name_acks(self._plan.parts[name] for name in missing)
        waited_s = now - self._waiting_since
        if now < self._announce_at or (t > 0 and waited_s < _SLOW_S):
            return now + CLOCK_S
        if waited_s > self._timeout_s:
            raise RunError(
                f"timed out after {self._timeout_s:g} s at t = {t:g} s, waiting for {who}"
            )
        self._announce(t, still=False)
        through = [p.public_name for name, p in self._plan.externals.items() if name not in missing]
        for name in through + ["starloop"] * (self._acknowledged == t):
            self._relay.say(f"ack/{name}", t=t)
        if waited_s > _SLOW_S and not self._told:
            self._told = True
            log.warning(f"waiting for {who}", t=t, last_on_inbound=self._newest)
        return self._announce_at


def name_acks(parts: Iterable[Part]) -> str:
    return ", ".join(f"{part.public_name} (ack/{part.public_name})" for part in parts)
