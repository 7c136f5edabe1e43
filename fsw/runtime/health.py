"""What goes into a process's `health` message."""

import os
import time
from collections import Counter
from typing import Final

from starloop.bus.messages import Message

TOTALS: Final = ("overruns", "lost", "late", "malformed", "limited")


class HealthMeter:
    """`counts` holds the totals since the process started; the times are since the last report."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._lateness: list[float] = []
        self._work_s = 0.0
        self._since = time.monotonic()
        self._newest: dict[str, int] = {}

    def tick(self, work_s: float, lateness_s: float = 0.0, allowed_s: float = 0.0) -> None:
        self._lateness.append(lateness_s)
        self._work_s += work_s
        if lateness_s > allowed_s:
            self.counts["overruns"] += 1

    def follow(self, topic: str, seq: int) -> None:
        """Count the gaps in a topic's seq. A message that was only overtaken makes one good."""
        step = seq - self._newest.get(topic, seq - 1)
        if step > 0 or seq == 0:
            self._newest[topic] = seq
        if step > 1:
            self.counts["lost"] += step - 1
        elif step < 0 < seq and self.counts["lost"]:
            self.counts["lost"] -= 1

    def report(self) -> Message:
        now, ticks = time.monotonic(), len(self._lateness)
        lateness = sorted(self._lateness) or [0.0]
        message = {
            "pid": os.getpid(),
            "rate_hz": ticks / max(now - self._since, 1e-9),
            "tick_time": self._work_s / len(lateness),
            "lateness": lateness[len(lateness) // 2],
            "lateness_p99": lateness[len(lateness) * 99 // 100],
            "lateness_max": lateness[-1],
        }
        self._lateness, self._work_s, self._since = [], 0.0, now
        return message | {name: min(self.counts[name], 2**52) for name in TOTALS}
