"""One pass over the topics that have a message each tick: the truth and every estimate."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Final

from starloop.bus.errors import InputError
from starloop.tools.analysis.flight import Flight
from starloop.tools.analysis.report.errors import Cursor, ErrorHistory, Errors
from starloop.tools.analysis.scoring.scope import Scope
from starloop.tools.analysis.scoring.scorer import Scorer
from starloop.tools.analysis.smooth.smoother import check_attitude, smoother_of
from starloop.tools.analysis.thinning import Envelope
from starloop.tools.progress import progress

FAMILIES: Final = ("truth", "attitude", "estimate", "smoothed")
FILTERS: Final = ("6 states", "9 states", "15 states")


@dataclass
class Estimates:
    """`errors` are against the truth, by topic, and `gap` is the filter's from the smoother."""

    score: dict[str, Any] = field(default_factory=dict)
    errors: dict[str, ErrorHistory] = field(default_factory=lambda: defaultdict(ErrorHistory))
    gap: ErrorHistory = field(default_factory=ErrorHistory)
    weights: Envelope = field(default_factory=lambda: Envelope(len(FILTERS)))
    """Of the filters, if the estimator is a bank."""
    smoother_notes: list[str] = field(default_factory=list)
    smoother_failure: str = ""


def compare_estimates(flight: Flight, scope: Scope, watch: Callable[[Errors], None]) -> Estimates:
    """It runs the smoother, unless the flight has its topic. `watch` gets `attitude`'s errors."""
    found, scorer, smoother = Estimates(), Scorer(flight.scenario, scope=scope), None
    names = sorted(name for name in flight.names if name.partition("/")[0] in FAMILIES)
    for name in (name for name in flight.topics if name not in names):
        scorer.push(flight.topics[name])
    with progress("smoothing and scoring") as done:
        cursors = {name: Cursor(flight.batches(name)) for name in names}
        try:
            if "smoothed" not in cursors:
                smoother = smoother_of(flight)
                cursors["smoothed"] = Cursor(smoother.batches(done))
        except InputError as error:
            found.smoother_failure = str(error)
        begin = -math.inf
        while horizons := [t for one in cursors.values() if (t := one.horizon()) is not None]:
            _compare(cursors, begin, begin := min(horizons), found, scorer, watch)
    try:
        if smoother:
            found.smoother_notes = smoother.warnings
            check_attitude(smoother)
    except InputError as error:
        found.smoother_failure = str(error)
    found.score = scorer.result()
    return found


def _compare(
    cursors: dict[str, Cursor],
    begin: float,
    end: float,
    found: Estimates,
    scorer: Scorer,
    watch: Callable[[Errors], None],
) -> None:
    # The truth goes one row ahead, and no more: a scorer forgets what is much older than its truth.
    new = {name: one.until(end, beyond=name == "truth") for name, one in cursors.items()}
    near = {name: one.around(begin, end) for name, one in cursors.items()}
    if "truth" in new:
        scorer.push(new.pop("truth"))
    for name, batch in new.items():
        if not len(batch):
            continue
        scorer.push(batch)
        found.errors[name].add(errors := Errors.of(batch, near.get("truth")))
        if name == "attitude":
            watch(errors)
            found.gap.add(Errors.of(batch, near.get("smoothed")))
            if batch["mode_prob"].shape[1] == len(FILTERS):
                found.weights.add(batch["t"], batch["mode_prob"])
