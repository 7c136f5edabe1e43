"""The kernel's output, as the messages of each topic."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Batch, Floats
from starloop.bus.codec import pack
from starloop.fsw.estimator.codes import FUSED, STARTED
from starloop.fsw.estimator.fdir.alarms import Innovation
from starloop.fsw.estimator.io.configure import layout_of
from starloop.fsw.estimator.io.events import describe
from starloop.fsw.estimator.io.inbox import AT
from starloop.fsw.estimator.loop import Memory
from starloop.fsw.estimator.model.blocks import Tier, Topic
from starloop.fsw.estimator.publication import STATUS_HEAD, Attitude, Status
from starloop.fsw.jit.records import as_matrix, columns_of
from starloop.fsw.scenario import Scenario

_ATTITUDE: Final = columns_of(Attitude)
_INNOVATION: Final = columns_of(Innovation)
_STATUS: Final = columns_of(Status)
# The row, and the distance from the diagonal, of each element of a symmetric 3×3 matrix.
_BAND: Final = ([0, 0, 0, 0, 1, 1, 0, 1, 2], [0, 1, 2, 1, 0, 1, 2, 1, 0])
_Columns = dict[str, NDArray[Any]]


class Outbox:
    """Copies out what each call of the kernel wrote, and makes batches of it when asked."""

    def __init__(self, scenario: Scenario, memory: Memory, first_tick: int) -> None:
        self._names, self._rate_hz = list(scenario.sensors), scenario.estimator.rate_hz
        self._first_tick = self._consumed_tick = first_tick
        self._identifies = len(memory.identifier.filters) > 0
        self._scenario, self._published = scenario, _published(scenario)
        modes = _ATTITUDE["mode_prob"].start
        self._lists = {name: at for name, at in _ATTITUDE.items() if isinstance(at, slice)}
        self._lists["mode_prob"] = slice(modes, modes + memory.core.settings.count)

        self.attitudes = as_matrix(memory.attitudes)
        health = memory.health
        self._sources = as_matrix(health.innovations), as_matrix(health.events), memory.statuses
        self._kept: tuple[list[Floats], ...] = ([], [], [])
        self._inputs: list[Floats] = []
        self._seqs: Counter[str] = Counter()

    def keep(self, inputs: Floats, counts: tuple[int, int, int]) -> None:
        self._inputs.append(inputs)
        for kept, source, count in zip(self._kept, self._sources, counts, strict=True):
            if count:
                kept.append(source[:count].copy())

    def packed_attitude(self, tick: int) -> bytes:
        """The message of a call that ran one tick."""
        row = self.attitudes[0].tolist()
        message = {"t": row[_ATTITUDE["t"]], "seq": tick, "valid": bool(row[_ATTITUDE["valid"]])}
        for name, at in self._lists.items():
            message[name] = row[at]
        return pack(message)

    def attitude_batch(self, rows: Floats, first_tick: int) -> Batch:
        columns: _Columns = {name: rows[:, at] for name, at in self._lists.items()}
        columns["t"], columns["valid"] = rows[:, _ATTITUDE["t"]], rows[:, _ATTITUDE["valid"]] != 0
        columns["seq"] = np.arange(first_tick, first_tick + len(rows))
        return Batch(
            "attitude", columns, {"mode_prob": np.full(len(rows), columns["mode_prob"].shape[1])}
        )

    def collect(self, next_tick: int) -> list[Batch]:
        """Everything but `attitude` since the last time."""
        batches = [self._consumed(next_tick)] if next_tick > self._consumed_tick else []
        makers = (self._innovations, self._events, self._statuses)
        for kept, make in zip(self._kept, makers, strict=True):
            if kept:
                batches += make(np.concatenate(kept))
                kept.clear()
        return batches

    def _batch(self, topic: str, times: Floats, **columns: NDArray[Any]) -> Batch:
        first = self._seqs[topic]
        self._seqs[topic] += len(times)
        return Batch(topic, {"t": times, "seq": np.arange(first, first + len(times)), **columns})

    def _consumed(self, next_tick: int) -> Batch:
        ticks = np.arange(self._consumed_tick, next_tick)
        rows = np.concatenate([inputs[:, : AT["valid"]] for inputs in self._inputs])
        tick = rows[:, AT["tick"]].astype(np.int64) - self._consumed_tick
        self._consumed_tick, self._inputs = next_tick, []
        lengths = np.bincount(tick, minlength=len(ticks))
        width = int(lengths.max())
        places = tick * width + np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[tick]
        columns = {"t": ticks / self._rate_hz, "seq": ticks, "fresh": ticks == self._first_tick}
        for name, source, absent in (
            ("sensors", "sensor", -1),
            ("seqs", "seq", -1),
            ("times", "t", np.nan),
        ):
            column = np.full(len(ticks) * width, absent)
            column[places] = rows[:, AT[source]]
            columns[name] = column.reshape(len(ticks), width)
        return Batch("consumed", columns, dict.fromkeys(("sensors", "seqs", "times"), lengths))

    def _innovations(self, table: Floats) -> Iterator[Batch]:
        sensors = table[:, _INNOVATION["sensor"]]
        for number in sorted(set(sensors.tolist())):
            rows = table[sensors == number]
            reason = rows[:, _INNOVATION["reason"]].astype(np.int64)
            yield self._batch(
                f"innovation/{self._names[int(number)]}",
                rows[:, _INNOVATION["t"]],
                **{name: rows[:, _INNOVATION[name]] for name in ("residual", "variance", "nis")},
                dof=rows[:, _INNOVATION["dof"]].astype(np.int64),
                fused=(reason == FUSED) | (reason == STARTED),
                reason=reason,
            )

    def _events(self, table: Floats) -> Iterator[Batch]:
        messages = []
        for t, *codes, size in table.tolist():
            number, what, detail, other = map(int, codes)
            fields = describe(self._scenario, number, what, detail, other, size)
            messages.append({"t": t, "seq": self._seqs["event"], **fields})
            self._seqs["event"] += 1
        yield Batch.from_messages("event", messages)

    def _statuses(self, table: Floats) -> Iterator[Batch]:
        t, noise = (table[:, at] for at in _STATUS.values())
        precision, states = np.split(table[:, STATUS_HEAD:], [2 * len(self._names)], axis=1)
        states = states.reshape(len(t), -1, 4)
        for topic, blocks in self._published.items():
            columns: _Columns = {}
            for fields, rows, known in blocks:
                mean, band = states[:, rows, 0] + known, states[:, rows, 1:]
                spread = band[:, *_BAND] if fields.spread == "cov" else np.sqrt(band[:, :, 0])
                for name, values in ((fields.mean, mean), (fields.spread, spread)):
                    columns[name] = values if values.shape[1] > 1 else values[:, 0]
            yield self._batch(topic, t, **columns)
        if self._identifies:
            columns = {}
            for first, name in ((0, "arw"), (3, "rrw"), (6, "scale_walk")):
                columns[name] = noise[:, first]
                columns[f"{name}_bounds"] = noise[:, first + 1 : first + 3]
            yield self._batch("noise", t, **columns)
        for number, name in enumerate(self._names):
            if (given := ~np.isnan(precision[:, 2 * number])).any():
                value, error = precision[given, 2 * number : 2 * number + 2].T
                yield self._batch(f"precision/{name}", t[given], sigma=value, sigma_error=error)


def _published(scenario: Scenario) -> dict[str, list[tuple[Topic, slice, float]]]:
    """By topic, each block's fields, its states, and the known part that they leave out."""
    sensors, topics = list(scenario.sensors.items()), defaultdict(list)
    for placed in layout_of(scenario).blocks:
        if (fields := placed.block.topic) and placed.tier < Tier.CONSIDERED:
            name, sensor = sensors[placed.owner]
            first_gyro = fields.kind == "gyro_calibration" and name == scenario.gyro_name
            known = sensor.clock_offset_s if placed.block.name == "clock_offset" else 0.0
            topic = "calibration" if first_gyro else f"{fields.kind}/{name}"
            topics[topic].append((fields, placed.states, known))
    return topics
