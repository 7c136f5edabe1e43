"""The lockstep driver of one part, in a process of its own."""

import math
import time
from typing import Final

from starloop.bus.batch import Batch
from starloop.bus.codec import unpack
from starloop.bus.columns import decode_columns
from starloop.fsw.component import Component
from starloop.fsw.runtime.parts import Start
from starloop.fsw.runtime.processes.mesh import payloads_in
from starloop.fsw.runtime.processes.worker import Welcome, Worker

# Up to this many messages are cheaper one by one than as columns.
FEW: Final = 32


class Lockstep(Worker):
    """Runs its component as far as the launcher and the processes before it have come."""

    component: Component

    def start(self, welcome: Welcome) -> None:
        assert self.part.make
        self.component = self.part.make(Start(welcome.start_s, welcome.last))
        self.topics = self.component.inputs
        for topic, message in [*(("command", c) for c in welcome.commands), *welcome.last.items()]:
            if topic in self.component.inputs:
                self.component.push_message(topic, message)

    def take(self, topic: str, body: bytes) -> None:
        if len(payloads := payloads_in(body)) > FEW:
            return self.component.push(decode_columns(topic, payloads))
        for payload in payloads:
            self.component.push_message(topic, unpack(payload))

    def work(self) -> float:
        if (horizon := min(self.reached.values())) > self.done:
            began = time.monotonic()
            self.publish(self.run_to(horizon))
            self.meter.tick(time.monotonic() - began)
            self.announce(horizon)
        return math.inf

    def run_to(self, horizon: float) -> list[Batch]:
        if horizon < math.inf:
            return self.component.advance(horizon)
        return [*self.component.advance(self.clock.limit), *self.component.finish()]

    def publish(self, batches: list[Batch]) -> None:
        for batch in batches:
            self.mesh.send_batch(batch)

    def report_health(self) -> None:
        self.meter.counts["late"] = getattr(self.component, "late", 0)
        super().report_health()
