"""From a sample to its delivery: numbering, latency, and faults of the output, clock and link."""

import math

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.fsw.units import PPM, TIME_TOLERANCE_S
from starloop.fsw.world.episodes import Episode


class Delivery:
    """Holds each message until it is due."""

    def __init__(self, latency_s: float, clock_offset_s: float) -> None:
        self.seq = 0
        self.next_due = math.inf
        self._latency_s, self._clock_offset_s = latency_s, clock_offset_s
        self._held: Batch | None = None
        self._due: Floats = np.empty(0)

    def send(self, batch: Batch, faults: list[tuple[Episode, slice]]) -> None:
        """Take new samples, which lack `seq`."""
        if faults or self._clock_offset_s:
            batch, due = self._spoil(batch, faults)
        else:
            due = batch["t"] + self._latency_s
            batch.columns["seq"] = np.arange(self.seq, self.seq + len(due))
            self.seq += len(due)
        if self._held is not None:
            batch, due = _joined(self._held, batch), np.concatenate([self._due, due])
        if "arrival_t" in batch.columns:
            order = np.argsort(due, kind="stable")
            batch, due = batch.take(order), due[order]
        self._hold(batch, due)

    def deliver(self, t: float) -> list[Batch]:
        """The messages that are due by t, in order of arrival."""
        batch, t = self._held, t + TIME_TOLERANCE_S
        if batch is None or self.next_due > t:
            return []
        if self._due.item(-1) <= t:
            self._held, self.next_due = None, math.inf
            return [batch]
        count = int(self._due.searchsorted(t, "right"))
        self._hold(batch.take(slice(count, None)), self._due[count:])
        return [batch.take(slice(count))]

    def _hold(self, batch: Batch, due: Floats) -> None:
        if "arrival_t" in batch.columns and np.isnan(batch["arrival_t"]).all():
            del batch.columns["arrival_t"]
        if len(due):
            self._held, self._due, self.next_due = batch, due, due.item(0)

    def _spoil(self, batch: Batch, faults: list[tuple[Episode, slice]]) -> tuple[Batch, Floats]:
        times = batch["t"]
        tags, due = times + self._clock_offset_s, times + self._latency_s
        sent, copies = np.ones(len(times), np.int64), np.ones(len(times), np.int64)
        for episode, rows in faults:
            fault = episode.fault
            hit = episode.chance.random(rows.stop - rows.start) < fault.probability
            match fault.kind:
                case "dropout":
                    sent[rows] = 0
                case "stuck":
                    _freeze(batch, episode, rows)
                case "clock_offset":
                    tags[rows] += fault.offset_s
                case "clock_drift":
                    tags[rows] += (times[rows] - fault.start_s) * (fault.drift_ppm * PPM)
                case "delay":
                    due[rows] += fault.delay_s
                case "reordering":
                    due[rows] += fault.delay_s * hit
                case "loss":
                    copies[rows] *= ~hit
                case "duplication":
                    copies[rows] *= 1 + hit
        # A silent sensor counts nothing, while a message that the link loses leaves a gap.
        batch.columns["seq"] = self.seq + np.cumsum(sent) - 1
        self.seq += int(sent.sum())
        batch.columns["t"] = tags
        batch.columns["arrival_t"] = np.where(due == tags + self._latency_s, math.nan, due)
        rows_out = np.repeat(np.arange(len(times)), copies * sent)
        return batch.take(rows_out), due[rows_out]


def _freeze(batch: Batch, episode: Episode, rows: slice) -> None:
    """Repeat the first sample of the episode, under fresh time tags."""
    if episode.frozen is None:
        episode.frozen = batch.take(np.array([rows.start]))
    for name, column in batch.columns.items():
        if name != "t":
            column[rows] = episode.frozen[name]
    for name, lengths in batch.lengths.items():
        lengths[rows] = episode.frozen.lengths[name]


def _joined(first: Batch, second: Batch) -> Batch:
    if "arrival_t" in first.columns or "arrival_t" in second.columns:
        for batch in (first, second):
            batch.columns.setdefault("arrival_t", np.full(len(batch), math.nan))
    return Batch(
        first.topic,
        {name: np.concatenate([column, second[name]]) for name, column in first.columns.items()},
        {name: np.concatenate([n, second.lengths[name]]) for name, n in first.lengths.items()},
    )
