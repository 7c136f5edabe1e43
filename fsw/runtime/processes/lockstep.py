"""A component on the mesh, and how it runs in lockstep."""

import math
import time

from starloop.bus.batch import Batch
from starloop.bus.codec import unpack
from starloop.bus.messages import Message
from starloop.fsw.component import Component
from starloop.fsw.estimator.estimator import Estimator
from starloop.fsw.runtime.processes.bodies import contents
from starloop.fsw.runtime.processes.clock import ROUNDING_S
from starloop.fsw.runtime.processes.worker import Welcome, Worker
from starloop.fsw.scenario import Scenario
from starloop.fsw.world.world import World


def make_component(
    scenario: Scenario, name: str, start_s: float = 0.0, last_truth: Message | None = None
) -> Component:
    """The world, the estimator or a sensor, to run from `start_s`."""
    if name == "world":
        return World(scenario, start_s, last_truth)
    if name == "estimator":
        return Estimator(scenario, math.ceil((start_s - ROUNDING_S) * scenario.estimator.rate_hz))
    return scenario.emulator(name, start_s)


class Stepped(Worker):
    """Runs its component as far as the launcher and the processes before it have come."""

    component: Component

    def start(self, welcome: Welcome) -> None:
        scenario, name = self.plan.scenario, self.role.name
        self.component = make_component(scenario, name, welcome.start_s, welcome.truth)
        for command in welcome.commands:
            self.push_message("command", command)
        if welcome.torque:
            self.push_message("torque", welcome.torque)

    def take(self, topic: str, body: bytes) -> None:
        if isinstance(found := contents(body), list):
            for payload in found:
                self.push_message(topic, unpack(payload))
        elif topic in self.component.inputs:
            self.component.push(found)

    def push_message(self, topic: str, message: Message) -> None:
        if topic in self.component.inputs:
            self.component.push_message(topic, message)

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
            self.link.send_batch(batch)

    def report_health(self) -> None:
        self.meter.counts["late"] = getattr(self.component, "late", 0)
        super().report_health()
