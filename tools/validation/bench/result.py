"""One row of the benchmark, and how its contenders are timed."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Final

# Runs a piece of work once, and returns its cost in µs for each step of it.
Timer = Callable[[], float]
ROUNDS: Final = 9


@dataclass(frozen=True)
class Result:
    """`speedup` is the least ratio of the peer's cost to ours; `allowance` the most of ours to it.

    `peer_us` is None when the peer is not installed.
    """

    work: str
    ours_us: float
    peer: str
    peer_us: float | None
    note: str
    speedup: float | None = None
    allowance: float | None = None
    from_python_us: float | None = None
    memory_mb: tuple[float, float] | None = None
    """The peak, and the most that it may be."""

    @property
    def ratio(self) -> float | None:
        if self.peer_us is None:
            return None
        return self.peer_us / self.ours_us if self.speedup else self.ours_us / self.peer_us

    @property
    def met(self) -> bool | None:
        if (ratio := self.ratio) is None or not (self.speedup or self.allowance):
            return None
        if self.memory_mb and self.memory_mb[0] > self.memory_mb[1]:
            return False
        return ratio >= self.speedup if self.speedup else ratio <= (self.allowance or 0.0)


def per_step(work: Callable[[], object], steps: int) -> float:
    began = time.perf_counter()
    work()
    return (time.perf_counter() - began) / steps * 1e6


def interleaved(*timers: Timer, rounds: int = ROUNDS) -> list[float]:
    """The median of each, taking turns so that all meet the same load. One round warms up."""
    costs = [[timer() for timer in timers] for _ in range(rounds + 1)][1:]
    return [statistics.median(column) for column in zip(*costs, strict=True)]
