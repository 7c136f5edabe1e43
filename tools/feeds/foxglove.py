"""Foxglove's WebSocket protocol, through its own SDK."""

import logging
import uuid
from typing import Any, Final

import foxglove
from foxglove.websocket import Capability

from starloop.bus.errors import InputError
from starloop.bus.messages import json_schema, kind_of
from starloop.fsw.scenario import Scenario
from starloop.tools.feeds.display import Counts, Display, Sample
from starloop.tools.files.exporting import frames
from starloop.tools.files.exporting.json_files import to_json

# For each client. Past this the SDK drops the oldest.
BACKLOG_MESSAGES: Final = 20_000


class _Overflows(logging.Handler):
    """The SDK's log is its only sign that it drops messages, and it does not say how many."""

    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self._counts = counts

    def emit(self, record: logging.LogRecord) -> None:
        if "outbox" in record.getMessage():
            why = "a Foxglove client is too slow, and misses the oldest messages; seq shows which"
            self._counts.lose("overflows", 1, why)


class Foxglove(Display):
    def __init__(self, host: str, port: int) -> None:
        self.counts = Counts("sent", "overflows")
        sdk_log = logging.getLogger("foxglove")
        sdk_log.addHandler(_Overflows(self.counts))
        sdk_log.setLevel(logging.INFO)
        sdk_log.propagate = False
        foxglove.set_log_level(logging.INFO)
        try:
            self._server = foxglove.start_server(
                name="Starloop",
                host=host,
                port=port,
                capabilities=[Capability.Time],
                message_backlog_size=BACKLOG_MESSAGES,
            )
        except (RuntimeError, ValueError) as error:
            raise InputError(f"--foxglove: cannot listen on {host}, port {port}: {error}") from None
        self.address = f"ws://{host}:{self._server.port}"
        self._channels: dict[str, foxglove.Channel] = {}
        self._frames = frames.Frames("{}")

    def begin(self, scenario: Scenario, topics: list[str]) -> None:
        if self._channels:  # so that the plots start afresh
            self._server.clear_session(uuid.uuid4().hex)
        self._frames = frames.Frames(scenario.to_json())
        for topic in (*topics, frames.TOPIC):
            self._channel(topic)

    def show(self, sample: Sample) -> None:
        topic, _, time_ns, message, _ = sample
        time_ns = max(time_ns, 0)
        if (channel := self._channel(topic)).has_sinks():
            channel.log(to_json(message), log_time=time_ns)
            self.counts["sent"] += 1
        channel = self._channel(frames.TOPIC)
        if channel.has_sinks() and (moves := self._frames.moved_by(topic, message, time_ns)):
            channel.log(moves, log_time=time_ns)

    def set_time(self, time_ns: int) -> None:
        self._server.broadcast_time(max(time_ns, 0))

    def close(self) -> None:
        self._server.stop()

    def _channel(self, topic: str) -> foxglove.Channel:
        if topic not in self._channels:
            schema: dict[str, Any] = frames.SCHEMA
            if kind := kind_of(topic):
                schema = json_schema(kind) | {"title": f"starloop.{kind.name}"}
            self._channels[topic] = foxglove.Channel(topic, schema=schema)
        return self._channels[topic]
