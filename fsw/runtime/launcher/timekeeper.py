"""Who says what time it is: the wall clock, or in lockstep the slowest participant."""

import dataclasses
import math
import time
from typing import Final

from starloop.bus.server import CLOCK_S
from starloop.fsw.runtime.launcher.relay import Relay
from starloop.fsw.runtime.launcher.supervisor import Supervisor
from starloop.fsw.runtime.processes.clock import ROUNDING_S, Clock
from starloop.fsw.runtime.processes.mesh import CLOCK, DONE
from starloop.fsw.runtime.processes.plan import LAUNCHER, Plan

# Wall time in which a command or a new limit reaches every process.
_NOTICE_S: Final = 0.03
_BLOCK_MESSAGES, _BLOCKS_IN_FLIGHT = 4000, 3


class Timekeeper:
    """Time runs up to `clock.limit`: the end, or the point at which the run is paused."""

    def __init__(self, plan: Plan, relay: Relay, supervisor: Supervisor) -> None:
        self._plan, self._relay, self._supervisor = plan, relay, supervisor
        self._rate_hz, self.end = plan.scenario.estimator.rate_hz, plan.scenario.duration_s
        self.clock = Clock(plan.speed)
        self.paused = False
        self._reached = dict.fromkeys((LAUNCHER, *plan.externals), -math.inf)
        self._announce_at, self._was_still = 0.0, False

    def now(self) -> float:
        raise NotImplementedError

    def committed(self) -> float:
        """The latest time up to which some process may have run before it hears of anything new."""
        raise NotImplementedError

    def work(self) -> float:
        """Move time on, and return the monotonic time at which there is more to do."""
        raise NotImplementedError

    def is_still(self) -> bool:
        """Whether time has come to its limit, and all messages up to there are out."""
        raise NotImplementedError

    def hear(self, topic: str, t: float) -> None:
        """Take note of a message from outside."""

    def start(self, paused: bool) -> None:
        self.paused = paused
        self._set(Clock(self._plan.speed, limit=0.0 if paused else self.end))

    def command_t(self) -> float:
        """The first tick at which a command can still take effect everywhere."""
        return self._tick_after(self.committed())

    def restart_t(self) -> float:
        """The time from which a restarted process takes up its work."""
        return self.command_t() if self._plan.lockstep else self._tick_after(self.now())

    def pause(self) -> None:
        self.paused = True
        self._limit_to(min(self.clock.limit, max(self.committed(), 0.0)))

    def resume(self) -> None:
        self.paused = False
        self._limit_to(self.end)

    def step(self, count: int) -> None:
        if not self.paused:
            self.pause()
        self._limit_to(self._tick_after(self.clock.limit, count))

    def stop(self) -> None:
        self.pause()
        self.end = self.clock.limit

    def finish(self) -> None:
        """Tell the children to hand over what they still hold."""
        self._announce(self.now(), still=True)
        for name in self._reached:
            self._pass(name, math.inf)

    def repeat(self) -> None:
        """Say again how far all have come, for a process that has just been restarted."""
        for name, t in self._reached.items():
            self._pass(name, t)

    def _pass(self, name: str, t: float) -> None:
        self._reached[name] = t
        self._relay.mesh.tell(DONE + name, t=t)

    def _tick_after(self, t: float, count: int = 1) -> float:
        newest = math.floor((t + ROUNDING_S) * self._rate_hz) if t >= 0 else -1
        return (newest + count) / self._rate_hz

    def _limit_to(self, limit: float) -> None:
        self._set(dataclasses.replace(self.clock, limit=min(limit, self.end)))

    def _set(self, clock: Clock) -> None:
        self.clock, self._was_still = clock, False
        self._relay.mesh.tell(CLOCK, **dataclasses.asdict(clock))

    def _announce(self, t: float, still: bool) -> None:
        self._announce_at, self._was_still = time.monotonic() + CLOCK_S, still
        if self._plan.lockstep:
            self._relay.say("clock", t=t, speed=0.0, paused=still)
        else:
            wall_t0 = time.time() - time.monotonic() + self.clock.until(math.inf).origin
            self._relay.say("clock", t=t, speed=self._plan.speed, paused=still, wall_t0=wall_t0)

    def _announce_if_due(self) -> None:
        still = self.is_still()
        if still != self._was_still or time.monotonic() >= self._announce_at:
            self._announce(self.now(), still)

    def _done(self, name: str) -> float:
        child = self._supervisor.children.get(name)
        return child.done if child else self._reached.get(name, math.inf)


class RealTime(Timekeeper):
    """The children follow the clock by themselves. Nothing waits for an external participant."""

    _next_step = 0.0

    def start(self, paused: bool) -> None:
        self.paused = paused
        origin = time.monotonic() + _NOTICE_S + self._plan.lead_s / self._plan.speed
        self._set(Clock(self._plan.speed, origin, 0.0 if paused else self.end))

    def now(self) -> float:
        return max(self.clock.now(), 0.0)

    def committed(self) -> float:
        ahead_s = self._plan.lead_s + _NOTICE_S * self._plan.speed
        return min(self._tick_after(self.now() + ahead_s), self.clock.limit)

    def is_still(self) -> bool:
        return min(self.clock.now(), self._done("estimator")) >= self.clock.limit

    def hear(self, topic: str, t: float) -> None:
        if topic == "truth" and self._reached["world"] < t:
            self._pass("world", t)

    def work(self) -> float:
        if not self._plan.externals or self.clock.now() >= self.clock.limit < self._next_step:
            self._announce_if_due()
            return self._announce_at
        if time.monotonic() >= self.clock.deadline(self._next_step):
            self._announce(self._next_step, still=False)
            self._next_step = self._tick_after(max(self._next_step, self.now() - 1.0))
        return self.clock.deadline(self._next_step)

    def _limit_to(self, limit: float) -> None:
        self._set(self.clock.until(min(limit, self.end)))


class Blocks(Timekeeper):
    """Lockstep with nobody else involved: a few long blocks are under way at once."""

    def __init__(self, plan: Plan, relay: Relay, supervisor: Supervisor) -> None:
        super().__init__(plan, relay, supervisor)
        sensors_hz = sum(sensor.rate_hz for sensor in plan.scenario.sensors.values())
        messages_hz = plan.scenario.truth_rate_hz + 2 * (self._rate_hz + sensors_hz)
        self._block_ticks = max(round(_BLOCK_MESSAGES / messages_hz * self._rate_hz), 1)
        self._in_flight_s = (_BLOCKS_IN_FLIGHT - 0.5) * self._block_ticks / self._rate_hz

    def now(self) -> float:
        return max(min(self._done("estimator"), self.committed()), 0.0)

    def committed(self) -> float:
        return min(self._reached[LAUNCHER], self.end)

    def is_still(self) -> bool:
        return self._have_reached(self.clock.limit)

    def work(self) -> float:
        while self._may_grant():
            self._grant(self._block_ticks)
        self._announce_if_due()
        return self._announce_at

    def _have_reached(self, t: float) -> bool:
        return all(self._done(name) >= t for name in self._plan.processes if name != "logger")

    def _may_grant(self) -> bool:
        """The slowest process holds back the rest, so no queue can overflow."""
        slowest = max(min(self._done("estimator"), self._done("logger")), 0.0)
        wanted = self.committed() < min(self.clock.limit, slowest + self._in_flight_s)
        return wanted and self._supervisor.ready

    def _grant(self, ticks: int) -> None:
        self._pass(LAUNCHER, min(self._tick_after(self.committed(), ticks), self.clock.limit))
