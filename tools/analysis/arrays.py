"""A recorded topic as numpy arrays."""

from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from starloop.bus.errors import InputError, suggest
from starloop.bus.messages import kind_of
from starloop.bus.recording import Recording
from starloop.tools.analysis.flight import Flight
from starloop.tools.files.recordings.origin import recorded_scenario


def read_topic(path: str | Path, topic: str) -> dict[str, NDArray[Any]]:
    """The messages of one topic in order of `t`: an array for each field, a row for each message.

    Vectors and flat matrices have shape (N, size). Where a message lacks a field, its array holds
    NaN, -1, False or None, by type; lists of varying length are padded likewise. An optional field
    that no message has is left out. Raises InputError for a bad file or a topic that it lacks.
    """
    recording = Recording(Path(path))
    flight = Flight.from_batches(recorded_scenario(recording), recording.batches([topic]))
    if topic not in flight.topics:
        known = [name for name in recording.topics if kind_of(name)]
        raise InputError(f"{path}: has no topic '{topic}'; {suggest(topic, known)}")
    return flight.topics[topic].columns
