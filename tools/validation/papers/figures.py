"""One figure of a paper beside ours, and what the reproductions share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Final

import numpy as np
from scipy.special import chdtri

from starloop.bus.batch import Floats
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.scenario import Scenario
from starloop.tools.analysis.flight import Flight

# Statistical limits are this many standard deviations wide, or as improbable.
SIGMAS: Final = 4.0
_TAIL: Final = 3e-5

Progress = Callable[[float], None]


@dataclass(frozen=True)
class Figure:
    """`ours` agrees if each of its values lies between `low` and `high`."""

    name: str
    theirs: str
    ours: Floats | float
    low: Floats | float
    high: Floats | float
    unit: str = ""
    decimals: int = 1

    @property
    def agrees(self) -> bool:
        return bool(
            np.all((self.low <= np.asarray(self.ours)) & (self.ours <= np.asarray(self.high)))
        )

    def text(self, values: Floats | float) -> str:
        return ", ".join(f"{value:z.{self.decimals}f}{self.unit}" for value in np.ravel(values))


def mean_chi2_limits(dof: int, trials: int) -> tuple[float, float]:
    """The range of the mean of χ² over independent trials."""
    low, high = chdtri(dof * trials, [1 - _TAIL, _TAIL]) / trials
    return float(low), float(high)


def fly(scenario: Scenario, estimate: bool = False) -> Flight:
    blocks = simulate(scenario, estimate)
    return Flight.from_batches(scenario, (batch for block in blocks for batch in block))


def reseeded(scenario: Scenario, trials: int, done: Progress) -> Iterator[Scenario]:
    """The scenario with its own seed, and then with each following one."""
    for trial in range(trials):
        yield scenario.model_copy(update={"seed": scenario.seed + trial})
        done((trial + 1) / trials)
