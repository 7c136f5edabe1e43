"""How the time of a run follows the monotonic clock."""

import math
import time
from dataclasses import dataclass
from typing import Final

# Times that differ by less are the same instant, reached by different sums.
ROUNDING_S: Final = 1e-9


@dataclass(frozen=True)
class Clock:
    """Time is 0 at the monotonic time `origin`, and stands still at `limit`.

    A pause, a step and the end of the run are each just a limit.
    """

    speed: float
    origin: float = math.inf
    limit: float = -math.inf

    def now(self) -> float:
        return min((time.monotonic() - self.origin) * self.speed, self.limit)

    def deadline(self, t: float) -> float:
        """The monotonic time at which `t` comes, which is never if it lies past the limit."""
        return self.origin + t / self.speed if t <= self.limit + ROUNDING_S else math.inf

    def until(self, limit: float) -> "Clock":
        """The clock that goes on from the present time to another limit."""
        origin = max(self.origin, time.monotonic() - self.limit / self.speed)
        return Clock(self.speed, origin, limit)
