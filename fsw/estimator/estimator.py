"""The estimator as a component: messages in, ticks of the kernel, messages out."""

import math

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.bus.log import log
from starloop.bus.messages import Message
from starloop.fsw.estimator.io.configure import configured
from starloop.fsw.estimator.io.inbox import AT, ROW_WIDTH, Inbox
from starloop.fsw.estimator.io.outbox import Outbox
from starloop.fsw.estimator.io.sizing import DESKTOP
from starloop.fsw.estimator.loop import run
from starloop.fsw.jit.records import as_matrix
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import TIME_TOLERANCE_S


class Estimator:
    """Ticks at k / `rate_hz` from k = `first_tick`. Making one compiles or loads the kernel."""

    def __init__(self, scenario: Scenario, first_tick: int = 0) -> None:
        self._rate_hz, self._tick = scenario.estimator.rate_hz, first_tick
        self.memory = configured(scenario, first_tick)
        self._inbox, self._outbox = Inbox(scenario), Outbox(scenario, self.memory, first_tick)
        self.inputs: tuple[str, ...] = self._inbox.topics
        self._rows = as_matrix(self.memory.inputs)
        statuses, apart = len(self.memory.statuses), self.memory.core.settings.status_ticks
        self._most_ticks = min(DESKTOP.ticks, statuses * apart)
        run(self.memory, 0, 0, False)
        for name, sensor in scenario.attitude_sensors.items():
            if sensor.latency_s > scenario.estimator.max_delay_s + TIME_TOLERANCE_S:
                log.warning(
                    f"sensors.{name}.latency_s is above estimator.max_delay_s, so its "
                    "measurements will come too late to be fused"
                )

    @property
    def next_t(self) -> float:
        return self._tick / self._rate_hz

    @property
    def late(self) -> int:
        """How many inputs were too old or too far ahead to use."""
        return self.memory.admission.late

    def push(self, batch: Batch) -> None:
        self._inbox.add_batch(batch, self._tick)

    def push_message(self, topic: str, message: Message, due: float | None = None) -> None:
        """The first tick at or after `due` takes it; by default that is t plus the latency."""
        self._inbox.add_message(topic, message, due, self._tick)

    def advance(self, t: float) -> list[Batch]:
        first, end = self._tick, math.floor((t + TIME_TOLERANCE_S) * self._rate_hz) + 1
        if end <= first:
            return []
        rows = self._inbox.take(end - 1)
        ticks, taken = rows[:, AT["tick"]].copy(), 0
        attitudes = np.empty((end - first, self._outbox.attitudes.shape[1]))
        while self._tick < end:
            start, stop = self._tick, min(self._tick + self._most_ticks, end)
            upto = int(np.searchsorted(ticks, stop))
            if upto > taken + DESKTOP.inputs:
                upto = taken + DESKTOP.inputs
                stop = int(ticks[upto])
            self._run(rows[taken:upto], stop - start)
            attitudes[start - first : stop - first] = self._outbox.attitudes[: stop - start]
            taken = upto
        return [self._outbox.attitude_batch(attitudes, first), *self.collect()]

    def tick(self) -> bytes:
        """Run the next tick and return its `attitude`, packed. `collect` has the rest."""
        rows = self._inbox.take(self._tick)
        while len(rows) > DESKTOP.inputs:
            self._run(rows[: DESKTOP.inputs], 0)
            rows = rows[DESKTOP.inputs :]
        self._run(rows, 1)
        return self._outbox.packed_attitude(self._tick - 1)

    def collect(self) -> list[Batch]:
        return self._outbox.collect(self._tick)

    def finish(self) -> list[Batch]:
        self._run(np.empty((0, ROW_WIDTH)), 0, flush=True)
        return self.collect()

    def _run(self, rows: Floats, ticks: int, flush: bool = False) -> None:
        self._rows[: len(rows)] = rows
        self._outbox.keep(rows, run(self.memory, len(rows), ticks, flush))
        self._tick += ticks
