"""What every child process does: join the mesh, take messages, work, and show that it lives."""

import gc
import math
import os
import signal
import time
from dataclasses import dataclass
from typing import Final

from starloop.bus.codec import unpack
from starloop.bus.log import warnings
from starloop.bus.messages import Message
from starloop.fsw.runtime.health import HealthMeter
from starloop.fsw.runtime.parts import Part, Stage
from starloop.fsw.runtime.processes.clock import Clock
from starloop.fsw.runtime.processes.mesh import CLOCK, DONE, SAY, TO, WARNED, Mesh
from starloop.fsw.runtime.processes.plan import LAUNCHER, Plan

HEARTBEAT_S: Final = 0.25
HEALTH_S: Final = 1.0
# How the launcher ends a child. The logger closes its file first.
END_SIGNAL: Final = getattr(signal, "SIGUSR1", signal.SIGTERM)


@dataclass(frozen=True)
class Welcome:
    """What a process needs to take up its work: when to start, and what it has missed."""

    start_s: float
    restarts: int
    commands: list[Message]
    last: dict[str, Message]


class Worker:
    """`reached` holds how far the processes before it have come, and `done` how far it has.

    Infinity means finished: when the launcher's time is infinite, the run ends at `clock.limit`.
    """

    def __init__(self, plan: Plan, part: Part, parent: int) -> None:
        self.plan, self.part, self.parent = plan, part, parent
        self.topics = part.takes
        self.mesh = Mesh(part.name, plan.endpoints)
        self.meter = HealthMeter()
        self.clock = Clock(plan.speed)
        self.reached = dict.fromkeys((LAUNCHER, *plan.before(part)), -math.inf)
        self.done = -math.inf
        self.running, self._terminated = True, False
        self._unheard = {name for name in plan.before(part) if name in plan.processes}
        self._beat_at, self._health_at = 0.0, time.monotonic() + HEALTH_S

    def start(self, welcome: Welcome) -> None:
        raise NotImplementedError

    def take(self, topic: str, body: bytes) -> None:
        raise NotImplementedError

    def work(self) -> float:
        """Do what is due, and return the monotonic time at which more will be."""
        raise NotImplementedError

    def run(self) -> None:
        self._join()
        # The launcher decides what follows: only it knows whether the whole group got the signal.
        signal.signal(signal.SIGTERM, lambda *_: setattr(self, "_terminated", True))
        gc.freeze()
        is_urgent = self.part.stage in (Stage.SENSORS, Stage.ESTIMATOR)
        spin_s = self.plan.tuning.spin_s if is_urgent else 0.0
        while self.running:
            wake = self.work() - spin_s
            now = time.monotonic()
            if now >= self._beat_at:
                self._heartbeat(now)
                continue
            if received := self.mesh.receive(min(wake, self._beat_at) - now):
                topic, body = received
                if topic[0] == "~":
                    self.obey(topic, body)
                elif topic in self.topics:  # a subscription to `st1` also brings `st10`
                    self.take(topic, body)

    def obey(self, topic: str, body: bytes) -> None:
        if topic == CLOCK:
            self.clock = Clock(**unpack(body))
        elif topic.startswith(DONE) and (name := topic[len(DONE) :]) in self.reached:
            self.reached[name] = max(self.reached[name], unpack(body)["t"])
            if name in self._unheard:
                self._unheard.remove(name)
                self.announce(self.done)

    def announce(self, done: float) -> None:
        """Tell the others that everything up to this time has been sent."""
        if done == math.inf != self.done:
            self.report_health()
        self.done = done
        state = {"pid": os.getpid(), "ready": not self._unheard, "terminated": self._terminated}
        self.mesh.tell(DONE + self.part.name, t=done, **state)

    def say(self, topic: str, message: Message) -> None:
        self.mesh.tell(SAY, topic=topic, message=message)

    def report_health(self) -> None:
        self.say(f"health/{self.part.name}", self.meter.report())
        if texts := warnings():
            self.mesh.tell(WARNED, texts=texts)

    def _heartbeat(self, now: float) -> None:
        self._beat_at = now + HEARTBEAT_S
        self.running = self.running and os.getppid() == self.parent
        self.announce(self.done)
        if now >= self._health_at:
            self._health_at = now + HEALTH_S - HEARTBEAT_S / 2
            self.report_health()

    def _join(self) -> None:
        """Return when all that this process sends will be heard."""
        plan, part, mesh = self.plan, self.part, self.mesh
        mesh.listen((*self.topics, CLOCK, *(DONE + name for name in self.reached)))
        mesh.connect(LAUNCHER)
        while not (received := mesh.receive(HEARTBEAT_S)) or received[0] != TO + part.name:
            self._check_parent()
        for name in self._unheard:
            mesh.connect(name)
        fields = unpack(received[1])
        self.clock = Clock(**fields.pop("clock"))
        self.start(Welcome(**fields))
        absent = {LAUNCHER, *(n for n, p in plan.processes.items() if part.name in plan.before(p))}
        while absent := absent - set(mesh.newcomers()):
            mesh.out.poll(round(HEARTBEAT_S * 1000))
            self._check_parent()

    def _check_parent(self) -> None:
        if os.getppid() != self.parent:
            raise SystemExit
