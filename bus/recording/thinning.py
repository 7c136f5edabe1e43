"""Which messages a recording leaves out."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from starloop.bus.recording.entries import Entries

Thinning = Mapping[str, int]
"""Of each topic named, one message in so many is kept, or with 0 none."""


class Sieve:
    """A family, such as `health`, stands for each of its topics that is not named itself."""

    def __init__(self, thinning: Thinning) -> None:
        self._thinning, self._seen = thinning, Counter[str]()

    def keeps(self, topic: str) -> bool:
        """Whether the next message of this topic is kept."""
        every, seen = one_in(self._thinning, topic), self._seen[topic]
        self._seen[topic] += 1
        return every > 0 and seen % every == 0

    def kept(self, entries: Entries) -> Entries:
        keep = np.zeros(len(entries), bool)
        for topic, rows in entries.by_topic():
            if every := one_in(self._thinning, topic):
                keep[rows[-self._seen[topic] % every :: every]] = True
            self._seen[topic] += len(rows)
        return entries.take(keep)


def one_in(thinning: Thinning, topic: str) -> int:
    return thinning.get(topic, thinning.get(topic.partition("/")[0], 1))
