"""A simulation as the calls that `main.c` makes, with the attitude that each tick must give."""

import math
from collections.abc import Iterator
from enum import IntEnum
from typing import Final, NamedTuple

import numpy as np

from starloop.bus.batch import Floats
from starloop.fsw.estimator import codes as code
from starloop.fsw.estimator.io.inbox import AT, Inbox
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.scenario import Scenario

# As in main.c.
TOLERANCE_ARCSEC: Final = 1e-6


class Kind(IntEnum):
    TICK, GYRO, TRACKER, DIRECTION, COSINE, INVALID, ENABLE, RESET = range(8)


_BY_MEASURE: Final = {"rate": Kind.GYRO, "attitude": Kind.TRACKER, "cosine": Kind.COSINE}


class Call(NamedTuple):
    kind: Kind
    sensor: int
    t: float
    values: list[float]

    def as_c(self) -> str:
        """A float's shortest decimal form reads back as the same bits."""
        numbers = (repr(v) if math.isfinite(v) else "NAN" for v in self.values)
        head = f"{self.kind:d},{self.sensor},{self.t!r},{len(self.values)}"
        return ",".join([head, *numbers, "\n"])


def calls(scenario: Scenario, duration_s: float) -> Iterator[Call]:
    """What the scenario takes from outside is emulated, or left out."""
    ours = {"external": False}
    sensors = {name: sensor.model_copy(update=ours) for name, sensor in scenario.sensors.items()}
    world = scenario.world.model_copy(update=ours)
    scenario = scenario.model_copy(
        update={"duration_s": duration_s, "sensors": sensors, "world": world, "participants": []}
    )
    inbox, next_tick = Inbox(scenario), 0
    kinds = [_BY_MEASURE.get(sensor.measures, Kind.DIRECTION) for sensor in sensors.values()]
    for batches in simulate(scenario):
        for batch in batches:
            if batch.topic in inbox.topics:
                inbox.add_batch(batch, next_tick)
        for batch in (batch for batch in batches if batch.topic == "attitude"):
            rows = inbox.take(next_tick + len(batch) - 1)
            starts = rows[:, AT["tick"]].searchsorted(next_tick + np.arange(1, len(batch)))
            for k, inputs in enumerate(np.split(rows, starts)):
                yield from (_push(row, kinds) for row in inputs)
                yield _call(Kind.TICK, 0, batch["t"][k], batch["valid"][k], *batch["q"][k])
            next_tick += len(batch)


def _push(row: Floats, kinds: list[Kind]) -> Call:
    sensor, t, value, more = int(row[AT["sensor"]]), row[AT["t"]], row[AT["value"]], row[AT["more"]]
    more = more[~np.isnan(more)]
    if sensor == code.COMMAND:
        kind = Kind.RESET if value[0] == code.RESET else Kind.ENABLE
        return _call(kind, int(value[1]), t, value[0] == code.ENABLE)
    kind = kinds[sensor]
    if not row[AT["valid"]]:
        return _call(Kind.INVALID, sensor, t)
    if kind == Kind.GYRO:
        return _call(kind, sensor, t, *value, *more)
    if kind == Kind.TRACKER:
        stars = row[[AT["n_stars"], AT["taste"], AT["sigma"]]]
        stars[0] *= not np.isnan(stars[1])
        return _call(kind, sensor, t, *value, *np.nan_to_num(stars), *more)
    return _call(kind, sensor, t, *value[: 1 if kind == Kind.COSINE else 3], *row[AT["ref"]])


def _call(kind: Kind, sensor: int, t: float, *values: float) -> Call:
    return Call(kind, sensor, float(t), [*map(float, values)])
