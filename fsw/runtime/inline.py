"""The world, the sensors and the estimator, chained without a bus."""

import math
from collections.abc import Iterator
from typing import Final

from starloop.bus.batch import Batch
from starloop.bus.errors import InputError
from starloop.bus.messages import Message
from starloop.fsw.component import Component
from starloop.fsw.scenario import Scenario
from starloop.fsw.world.world import World

# Long enough to hide Python's share, short enough to stay in the processor's cache.
_BLOCK_SAMPLES: Final = 4000


def simulate(
    scenario: Scenario, estimate: bool = True, block_s: float | None = None
) -> Iterator[list[Batch]]:
    """Run a scenario, and yield the messages of each block of time.

    The messages do not depend on `block_s`. Bad input raises here, before the first block.
    """
    refuse_external(scenario)
    components: list[Component] = [World(scenario)]
    components += [scenario.emulator(name) for name in scenario.sensors]
    if estimate:
        from starloop.fsw.estimator.estimator import Estimator

        components.append(Estimator(scenario))
    rates = [sensor.rate_hz for sensor in scenario.sensors.values()]
    fastest_hz = max(scenario.truth_rate_hz, scenario.estimator.rate_hz, *rates, 1.0)
    return _blocks(components, scenario.duration_s, block_s or _BLOCK_SAMPLES / fastest_hz)


def refuse_external(scenario: Scenario) -> None:
    keys = [f"sensors.{name}" for name, sensor in scenario.sensors.items() if sensor.external]
    if keys := keys + ["world"] * scenario.world.external:
        raise InputError(
            f"{keys[0]}.external: a simulation has no bus on which external data could arrive; "
            f"use `starloop run`, or --set {keys[0]}.external=false"
        )


def _blocks(components: list[Component], end_s: float, block_s: float) -> Iterator[list[Batch]]:
    listeners: dict[str, list[Component]] = {}
    for component in components:
        for topic in component.inputs:
            listeners.setdefault(topic, []).append(component)
    count, event_seq = math.ceil(end_s / block_s), 0
    for block in range(1, count + 1):
        batches: list[Batch] = []
        events: list[Message] = []
        for component in components:
            output = component.advance(end_s if block == count else block * block_s)
            for batch in output + (component.finish() if block == count else []):
                for listener in listeners.get(batch.topic, ()):
                    listener.push(batch)
                if batch.topic == "event":
                    events += batch.messages()
                else:
                    batches.append(batch)
        if events:
            events.sort(key=lambda event: event["t"])
            numbered = [{**event, "seq": seq} for seq, event in enumerate(events, event_seq)]
            batches.append(Batch.from_messages("event", numbered))
            event_seq += len(events)
        yield batches
