"""The part of a recording that an export takes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Final

import numpy as np

from starloop.bus.codec import unpack
from starloop.bus.errors import InputError
from starloop.bus.messages import Kind, Message, kind_of
from starloop.bus.recording import Entry, Recording
from starloop.fsw.units import TIME_TOLERANCE_S
from starloop.tools.files import times

_CHUNK_MESSAGES: Final = 5000


@dataclass
class Selection:
    """`done` hears of the fraction that has been read."""

    recording: Recording
    topics: list[str]
    end_s: float
    done: Callable[[float], None]

    @property
    def kind(self) -> Kind:
        """The table's entry for the one topic."""
        if (kind := kind_of(self.topics[0])) is None:
            raise InputError(f"'{self.topics[0]}' is not in the message table; export it as .jsonl")
        return kind

    def chunks(self) -> Iterator[list[tuple[Entry, Message]]]:
        first, last = self.recording.span or (0, 0)
        entries = self.recording.entries(self.topics)
        wanted = (entry for entry in entries if entry.t <= self.end_s + TIME_TOLERANCE_S)
        while some := list(islice(wanted, _CHUNK_MESSAGES)):
            self.done((some[-1].t - first) / max(min(last, self.end_s) - first, 1e-9))
            yield [(entry, self._decode(entry)) for entry in some]

    def dated_chunks(self) -> Iterator[list[tuple[Message, str]]]:
        """The messages with their time in UTC."""
        for chunk in self.chunks():
            t = np.array([message.get("t", entry.t) for entry, message in chunk], dtype=float)
            texts = times.utc_texts_at(self.recording.header.epoch_ns, t)
            yield [(message, f"{text}Z") for (_, message), text in zip(chunk, texts, strict=True)]

    def _decode(self, entry: Entry) -> Message:
        try:
            message = unpack(entry.payload)
            if type(message) is not dict or not math.isfinite(message.get("t", 0)):
                raise ValueError("not a map with a time")
        except (ValueError, TypeError) as error:
            where = f"on '{entry.topic}' at t = {entry.t}"
            raise InputError(f"{self.recording.path}: the message {where} is malformed") from error
        return message
