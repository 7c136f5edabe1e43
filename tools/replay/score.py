"""Scoring a new estimate against the truth in a recording, if it has any."""

from typing import Any, Final

import numpy as np

from starloop.bus.batch import Batch
from starloop.bus.messages import Message
from starloop.bus.recording import Recording
from starloop.fsw.scenario import Scenario
from starloop.tools.analysis.scoring.scorer import Scorer
from starloop.tools.replay.feeds import Step

_COUNTED: Final = ("t", "valid", "taste", "n_stars")


class Score:
    def __init__(self, recording: Recording, scenario: Scenario) -> None:
        self._scorer = Scorer(scenario)
        self._truth = recording.batches(["truth"], size=2000)
        self._unread: Batch | None = None
        self._truth_t, self._end_s = -np.inf, 0.0

    def add(self, step: Step, outputs: list[Batch]) -> None:
        self._end_s = step.t
        self._read_truth()
        samples: dict[str, list[Message]] = {}
        for topic, message, _ in step.inputs:
            if topic != "command":
                samples.setdefault(topic, []).append({key: message.get(key) for key in _COUNTED})
        for batch in [*(Batch.from_messages(*each) for each in samples.items()), *outputs]:
            self._scorer.push(batch)

    def result(self) -> dict[str, Any]:
        return self._scorer.result() | {"duration_s": self._end_s}

    def _read_truth(self) -> None:
        """Up to the first sample past the newest tick: the scorer forgets what is much older."""
        while self._truth_t < self._end_s and (batch := self._unread or next(self._truth, None)):
            count = int(np.searchsorted(batch["t"], self._end_s)) + 1
            part, self._unread = batch.take(slice(count)), batch.take(slice(count, None))
            self._scorer.push(part)
            self._truth_t = part["t"][-1]
