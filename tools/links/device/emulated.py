"""The device's side of a protocol: it streams samples from the bus, and answers requests."""

import math
from collections.abc import Callable
from typing import Final

from starloop.bus.messages import Message
from starloop.tools.links.device.bodies import Counts
from starloop.tools.links.device.fields import COMMANDED, MEASURED
from starloop.tools.links.device.protocol import Protocol, Stream
from starloop.tools.links.device.sources import DevicePart

Frames = list[tuple[str, Counts]]

# A source that has been quiet for three periods and this long has dropped out.
_QUIET_S: Final = 0.5
# The time constant of a wheel's own speed loop is this, or else five of its samples.
_SERVO_S: Final = 0.2


class Emulated:
    """`t` is the run's time. It knows nothing of ports, and `publish` is its way to the bus."""

    def __init__(
        self, protocol: Protocol, sources: list[DevicePart], publish: Callable[[str, Message], None]
    ) -> None:
        self._protocol, self._sources, self._publish = protocol, sources, publish
        self._registers = {name: field.initial for name, field in protocol.fields.items()}
        self._newest: dict[DevicePart, tuple[float, Message]] = {}
        self._periods: dict[int, int] = {}
        self._requests, self._target_speed, self._target_momentum = 0, math.nan, math.nan
        self._fields = {text: protocol.fields_in(text) for _, text in protocol.templates()}
        self._leads = {text: self._lead(text) for text in self._fields}
        self._owners = {name: source for source in sources for name in source.quantities}
        self._streams = self._choose_streams()
        self.t = 0.0

    def hear(self, source: DevicePart, message: Message) -> Frames:
        """The frames that this sample sets off."""
        self._newest[source] = self.t, message
        if source.wheel_inertia:
            self._servo(source, message)
        due = (
            stream.frame
            for number, stream, lead in self._streams
            if lead is source and self._is_due(number, stream, message["t"])
        )
        return [(text, counts) for text in due if (counts := self._fill(text, source)) is not None]

    def answer(self, readings: dict[str, Counts]) -> Frames | None:
        """Obey the first request that fits and that it can serve; None if there is none."""
        for request in self._protocol.requests:
            if request.frame in readings and all(map(self._leads.get, request.reply)):
                self._requests += 1
                self._obey(readings[request.frame])
                self._streams = self._choose_streams()
                frames = [(text, self._fill(text, self._leads[text])) for text in request.reply]
                whole = [(text, counts) for text, counts in frames if counts is not None]
                return whole if len(whole) == len(frames) else []
        return None

    def forget_samples(self) -> None:
        self._newest.clear()

    def complain(self) -> Frames:
        """The answer to a request with a wrong checksum."""
        text = self._protocol.bad_checksum_reply
        counts = self._fill(text, self._sources[0]) if text else None
        return [(text, counts)] if text and counts is not None else []

    def _lead(self, template: str) -> DevicePart | None:
        """The source whose time and validity a frame has: the first that it has a quantity of."""
        measured = self._protocol.quantities_in(template) & MEASURED.keys()
        return next((s for s in self._sources if not measured or measured & {*s.quantities}), None)

    def _choose_streams(self) -> list[tuple[int, Stream, DevicePart | None]]:
        """Those that the registers turn on, each with its number and the source that paces it."""
        return [
            (number, s, self._owners.get(s.sample_of) if s.sample_of else self._leads[s.frame])
            for number, s in enumerate(self._protocol.streams)
            if all(self._registers[name][0] == value for name, value in s.when.items())
        ]

    def _is_due(self, number: int, stream: Stream, t: float) -> bool:
        rate_hz = (
            self._registers[stream.rate_register][0] if stream.rate_register else stream.rate_hz
        )
        if rate_hz is None:
            return True
        last, self._periods[number] = self._periods.get(number), math.floor(t * rate_hz + 1e-6)
        return bool(rate_hz > 0 and last != self._periods[number])

    def _sample(self, source: DevicePart | None) -> Message:
        """Empty if there is none, or it has dropped out."""
        if source is None or source not in self._newest:
            return {}
        heard_t, message = self._newest[source]
        return message if abs(self.t - heard_t) < 3 / source.rate_hz + _QUIET_S else {}

    def _fill(self, template: str, lead: DevicePart | None) -> Counts | None:
        """None if the frame needs a sample that is missing, or invalid where it cannot say so."""
        assert lead
        fields, sample = self._fields[template], self._sample(lead)
        valid, kinds = sample.get("valid", True), {field.quantity for field in fields.values()}
        if kinds & MEASURED.keys() and not (sample and (valid or kinds & {"valid", "status"})):
            return None
        known = {"time": sample.get("t", self.t), "seq": sample.get("seq", 0), "valid": valid}
        known |= {"latency": lead.latency_s, "rate_hz": lead.rate_hz, "requests": self._requests}
        counts = {name: self._registers[name] for name in fields}
        saturated = set(lead.saturated_axes(sample))
        for name, field in fields.items():
            if field.quantity in known:
                counts[name] = [field.to_counts(known[field.quantity])[0]]
            elif field.quantity in MEASURED:
                source = self._owners.get(field.quantity)
                own = self._sample(source)
                usable = source is lead or own.get("valid", True)
                values = source.read(field.quantity, own) if source and usable else None
                pairs = [field.to_counts(values[axis] if values else 0.0) for axis in field.axes]
                counts[name] = [number for number, _ in pairs]
                clipped = (axis for axis, pair in zip(field.axes, pairs, strict=True) if pair[1])
                saturated.update(clipped if source is lead else ())
        for name, field in fields.items():
            if field.quantity == "status":
                bits = field.initial[0] | field.invalid * (not valid)
                for axis in saturated & {*range(len(field.saturated))}:
                    bits |= field.saturated[axis]
                counts[name] = [bits]
        return counts

    def _obey(self, counts: Counts) -> None:
        for name, values in counts.items():
            field = self._protocol.fields[name]
            if field.format != "rest" and not all(map(field.holds, values)):
                continue
            self._registers[name] = values
            if field.quantity in COMMANDED:
                value = field.limited(field.to_value(values[0]))
                self._target_speed = value if field.quantity == "target_speed" else math.nan
                self._target_momentum = value if field.quantity == "target_momentum" else math.nan
                if field.quantity == "drive":
                    self._publish(f"drive/{self._sources[0].name}", {"value": value})

    def _servo(self, wheel: DevicePart, message: Message) -> None:
        errors = (
            (self._target_speed - message["speed"]) * wheel.wheel_inertia,
            self._target_momentum - message["momentum"],
        )
        for error in filter(math.isfinite, errors):
            self._publish(
                f"drive/{wheel.name}", {"value": error / max(_SERVO_S, 5 / wheel.rate_hz)}
            )
