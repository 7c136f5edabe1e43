"""The host's side of a protocol: it asks a real device for samples, and gives them time tags."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Final

from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.bus.messages import Message
from starloop.tools.links.device.bodies import Counts
from starloop.tools.links.device.fields import MEASURED
from starloop.tools.links.device.protocol import Protocol
from starloop.tools.links.device.sources import DevicePart

# How fast a device's clock may run, and how late a frame with a time of its own may be.
_DRIFT, _LATE_S = 5e-4, 0.1
# A source is polled while it has streamed nothing for this long, or for three periods.
_QUIET_S: Final = 0.5
_RATE_WINDOW_S: Final = 3.0


class Tagger:
    """Arrivals are late by varying amounts, so the tags follow the earliest of them."""

    def __init__(self, source: DevicePart) -> None:
        self._source, self._period = source, 1 / source.rate_hz
        self._t, self._clock = -math.inf, math.nan
        self._since, self._count, self._warned = math.nan, 0, False

    def tag(self, samples: list[tuple[Message, float, float]], now: float) -> None:
        """Set `t`, and a gyro's `dt`, in samples that arrived together.

        Each comes with the device's own time, or NaN, and the time after which that wraps.
        """
        period, now = self._period, now - self._source.latency_s
        if now < self._t - 1:  # a new run
            self._t, self._since = -math.inf, math.nan
        steps = []
        for _, clock, wrap_s in samples:
            step, self._clock = (clock - self._clock) % wrap_s, clock
            is_timed = period / 2 < step < max(_LATE_S, 3 * period) < wrap_s
            steps.append((step, _LATE_S) if is_timed else (period, 0.75 * period))
        # Frames that were held up on the way were taken one after another.
        squeeze = min(max(now - self._t, 1e-5 * len(steps)) / sum(step for step, _ in steps), 1.0)
        arrival = now - squeeze * sum(step for step, _ in steps)
        for (message, _, _), (step, patience) in zip(samples, steps, strict=True):
            arrival += squeeze * step
            expected = self._t + step * (1 + _DRIFT)
            t = max(expected if 0 < arrival - expected < patience else arrival, self._t + 1e-6)
            if "rate" in message:
                message["dt"] = period if t - self._t > 0.9 * period else t - self._t
            message["t"] = self._t = t
        self._check_rate(len(samples), now)

    def _check_rate(self, count: int, now: float) -> None:
        self._count += count
        if not (elapsed := now - self._since) < max(_RATE_WINDOW_S, 20 * self._period):
            source, rate_hz = self._source, self._count / elapsed
            if abs(rate_hz / source.rate_hz - 1) > 0.15 and not self._warned:
                self._warned = True
                log.warning(
                    f"{source.name} gives {rate_hz:.4g} samples a second, but "
                    f"sensors.{source.name}.rate_hz is {source.rate_hz:g}"
                )
            self._since, self._count = now, 0


class External:
    """`templates` are the frames to look for. Times are the run's."""

    def __init__(self, protocol: Protocol, sources: list[DevicePart]) -> None:
        self._protocol, self._sources = protocol, sources
        self._streams = {stream.frame: stream.sample_of for stream in protocol.streams}
        self._polls = {
            source: request
            for request in reversed(protocol.requests)
            for source in sources
            if request.poll and protocol.quantities_in(*request.reply) & {*source.quantities}
        }
        replies = (
            reply
            for request in protocol.requests
            for reply in request.reply
            if request.poll or protocol.quantities_in(reply) & MEASURED.keys()
        )
        self.templates = [*self._streams, *replies]
        self._fields = {text: protocol.fields_in(text) for text in self.templates}
        self._taggers = {source: Tagger(source) for source in sources}
        self._polled = dict.fromkeys(sources, -1)
        self._streamed_t = dict.fromkeys(sources, -math.inf)
        for source in sources:
            if source not in self._polls and not protocol.quantities_in(*self._streams) & {
                *source.quantities
            }:
                raise InputError(
                    f"the protocol neither streams '{source.name}' nor has a request with "
                    "poll = true for it"
                )

    def polls(self, t: float) -> tuple[list[tuple[str, Counts]], float]:
        """The requests that are due, and the time until the next may be."""
        due, wait_s = {}, math.inf
        for source, request in self._polls.items():
            period = math.floor(t * source.rate_hz)
            quiet = abs(t - self._streamed_t[source]) > max(_QUIET_S, 3 / source.rate_hz)
            if quiet and period != self._polled[source]:
                fields = self._protocol.fields_in(request.frame)
                due[request.frame] = {name: field.initial for name, field in fields.items()}
            self._polled[source] = period
            wait_s = min(wait_s, (period + 1) / source.rate_hz - t)
        return list(due.items()), wait_s

    def samples(self, frames: Iterable[dict[str, Counts]], t: float) -> list[tuple[str, Message]]:
        """The topics and messages of frames that arrived together at t."""
        samples = defaultdict(list)
        for readings in frames:
            for source in self._sources:
                for template, counts in readings.items():
                    if sample := self._sample(source, template, counts):
                        samples[source].append(sample)
                        if template in self._streams:
                            self._streamed_t[source] = t
                        break
        for source, own in samples.items():
            self._taggers[source].tag(own, t)
        return [(source.topic, sample[0]) for source, own in samples.items() for sample in own]

    def _sample(
        self, source: DevicePart, template: str, counts: Counts
    ) -> tuple[Message, float, float] | None:
        parts: dict[str, dict[int, float]] = defaultdict(dict)
        valid, clock, wrap_s = True, math.nan, math.inf
        for name, field in self._fields[template].items():
            quantity, values = field.quantity or "", counts[name]
            if quantity in source.quantities and self._streams.get(template) in (None, quantity):
                parts[quantity].update(zip(field.axes, map(field.to_value, values), strict=True))
            elif quantity == "valid":
                valid &= bool(field.to_value(values[0]))
            elif quantity == "status":
                valid &= not values[0] & (
                    ~field.initial[0] if field.errors is None else field.errors
                )
            elif quantity == "time":
                clock = field.to_value(values[0])
                wrap_s = 2**field.bits / field.scale if field.bits and field.is_whole else math.inf
        for quantity, axes in parts.items():
            numbers = [axes[axis] for axis in sorted(axes)]
            if len(numbers) == len(MEASURED[quantity][1]) and math.isfinite(sum(numbers)):
                return {"valid": valid, **source.fields(quantity, numbers)}, clock, wrap_s
        return None
