"""The paced driver: the world, the sensors and the estimator against the wall clock."""

import heapq
import itertools
import math
import time
from typing import Final

from starloop.bus.codec import pack, unpack
from starloop.bus.sockets import readable
from starloop.fsw.estimator.estimator import Estimator
from starloop.fsw.runtime.processes.clock import ROUNDING_S
from starloop.fsw.runtime.processes.lockstep import Lockstep
from starloop.fsw.runtime.processes.plan import LAUNCHER
from starloop.fsw.runtime.processes.worker import Welcome

_LEAST_GRACE_S: Final = 0.005
# The estimator's diagnostics leave together, this far apart, and only once `attitude` is well away.
_COLLECT_S, _CLEARANCE_S = 0.025, 0.002


class PacedWorld(Lockstep):
    """Makes the truth a block at a time, a little before it is needed."""

    def start(self, welcome: Welcome) -> None:
        super().start(welcome)
        self._step_s, self._lead_s = self.plan.world_step_s, self.plan.lead_s
        self._steps = math.ceil(welcome.start_s / self._step_s)

    def work(self) -> float:
        if self.reached[LAUNCHER] == math.inf:
            return super().work()
        if self.done >= self.clock.limit:
            return math.inf
        t = min(self._steps * self._step_s, self.clock.limit)
        deadline, began = self.clock.deadline(t - self._lead_s), time.monotonic()
        if began < deadline:
            return deadline
        self._steps += t == self._steps * self._step_s
        self.publish(self.component.advance(t))
        self.announce(t)
        allowed_s = (self._lead_s + self._step_s) / self.clock.speed
        self.meter.tick(time.monotonic() - began, began - deadline, allowed_s)
        return began


class PacedSensor(Lockstep):
    """Emulates as far as the truth is known, and lets each message go at its own deadline."""

    def start(self, welcome: Welcome) -> None:
        super().start(welcome)
        self._sensor = self.plan.scenario.sensors[self.part.name]
        self._period_s = 1 / (self._sensor.rate_hz * self.plan.speed)
        self._queue: list[tuple[float, int, str, bytes]] = []
        self._order = itertools.count()
        self._emulated, self._work_s = -math.inf, 0.0

    def work(self) -> float:
        queue = self._queue
        while queue and (late_s := time.monotonic() - self.clock.deadline(queue[0][0])) >= 0:
            self.mesh.send(*heapq.heappop(queue)[2:])
            self.meter.tick(self._work_s, late_s, self._period_s)
            self._work_s = 0.0
        if (known := self.reached["world"]) > self._emulated:
            self._emulate(known)
        if known == math.inf > self.done:
            while queue:
                self.mesh.send(*heapq.heappop(queue)[2:])
            self.announce(math.inf)
        return self.clock.deadline(queue[0][0]) if queue else math.inf

    def _emulate(self, horizon: float) -> None:
        began = time.monotonic()
        for batch in self.run_to(horizon):
            if batch.topic == "event":
                self.mesh.send_batch(batch)
                continue
            for message in batch.messages():
                due = message.get("arrival_t", message["t"] + self._sensor.latency_s)
                heapq.heappush(self._queue, (due, next(self._order), batch.topic, pack(message)))
        self._emulated = horizon
        self._work_s += time.monotonic() - began


class PacedEstimator(Lockstep):
    """Ticks at each deadline; if a gyro sample is due then, when that arrives or the grace ends."""

    component: Estimator

    def start(self, welcome: Welcome) -> None:
        scenario = self.plan.scenario
        self._period_s = 1 / scenario.estimator.rate_hz
        self._grace_s = max(self._period_s / self.plan.speed, _LEAST_GRACE_S)
        if scenario.estimator.grace_s is not None:
            self._grace_s = scenario.estimator.grace_s
        self._external = {topic for part in self.plan.externals.values() for topic in part.gives}
        self._gyro_topic, self._gyro_due, self._gyro_gap_s = "", math.inf, 0.0
        if name := scenario.gyro_name:
            gyro = scenario.sensors[name]
            self._gyro_topic = scenario.topic(name)
            self._gyro_gap_s = gyro.latency_s + 1 / gyro.rate_hz
        self._collected_at, self._collect_at = 0.0, math.inf
        super().start(welcome)

    def take(self, topic: str, body: bytes) -> None:
        message = unpack(body)
        # Our own sensors' messages wait for their tick, in case this process is behind.
        self.component.push_message(topic, message, -math.inf if topic in self._external else None)
        if topic == self._gyro_topic:
            self._gyro_due = message["t"] + self._gyro_gap_s
        if topic != "command":
            self.meter.follow(topic, message["seq"])

    def work(self) -> float:
        t = self.component.next_t
        deadline, now = self.clock.deadline(t), time.monotonic()
        awaits_gyro = t - self._period_s + ROUNDING_S < self._gyro_due <= t + ROUNDING_S
        wake = deadline + self._grace_s if awaits_gyro else deadline
        if now >= wake and not self._is_catching_up(now - wake):
            self.mesh.send("attitude", self.component.tick())
            allowed_s = wake - deadline + self._period_s / self.clock.speed
            self.meter.tick(time.monotonic() - now, now - deadline, allowed_s)
            if self._collect_at == math.inf:
                clearance_s = min(_CLEARANCE_S, self._period_s / self.clock.speed / 3)
                is_due = now >= self._collected_at + _COLLECT_S
                self._collect_at = now + clearance_s if is_due else math.inf
            wake = now
        if now >= self._collect_at:
            self.publish(self.component.collect())
            self._collected_at, self._collect_at = now, math.inf
        if deadline == math.inf:
            self._rest()
        return min(wake, self._collect_at)

    def _is_catching_up(self, late_s: float) -> bool:
        """After a stall, a tick first takes in what has arrived for it in the meantime."""
        return (
            late_s > self._grace_s
            and self._gyro_due <= self.component.next_t + ROUNDING_S
            and readable(self.mesh.inbox)
        )

    def _rest(self) -> None:
        """There is no tick before the clock's limit: the run is paused or at its end."""
        if min(self.reached.values()) == math.inf > self.done:
            self.publish(self.component.finish())
            self.announce(math.inf)
        elif self.done < self.clock.limit:
            self.publish(self.component.collect())
            self.announce(self.clock.limit)
