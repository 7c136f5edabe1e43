"""How the run went: the processes' timing, the events and the checks."""

from collections import Counter
from typing import Any, Final

import numpy as np

from starloop.bus.batch import Batch
from starloop.tools.analysis.flight import Flight
from starloop.tools.analysis.pages import page
from starloop.tools.analysis.pages.chart import TIME, Chart, colour
from starloop.tools.analysis.report.section import Section, ceiling
from starloop.tools.analysis.scoring.summary import (
    checks_table,
    counts,
    figure,
    not_reached,
    tally_of,
)

_COUNTERS: Final = {
    "overruns": "overruns",
    "lost": "lost messages",
    "late": "late messages",
    "malformed": "malformed messages",
    "limited": "messages over the rate limit",
}
_EVENTS_SHOWN: Final = 1000
_FAILURES_SHOWN: Final = 5


def timing(flight: Flight) -> Section:
    section, rows = Section(), []
    work = Chart("Mean work per tick", TIME, "ms", log_y=True)
    lateness = Chart("Lateness of a tick, 99th percentile", TIME, "ms")
    topics = sorted(topic for topic in flight.topics if topic.startswith("health/"))
    for number, topic in enumerate(topics):
        health, name = flight.topics[topic], topic.removeprefix("health/")
        work.line(*ceiling(health["t"], health["tick_time"] * 1e3), name, colour(number))
        lateness.line(*ceiling(health["t"], health["lateness_p99"] * 1e3), name, colour(number))
        totals = {words: _total(health, field) for field, words in _COUNTERS.items()}
        times = (np.median(health[field]) for field in ("tick_time", "lateness", "lateness_p99"))
        cells = [figure(1e3 * time) for time in (*times, health["lateness_max"].max())]
        rows.append([name, *cells, *map(str, totals.values())])
        if trouble := counts({words: total for words, total in totals.items() if total}):
            section.warnings.append(f"The process {name} had {trouble}.")
    if not rows:
        return section.say("The recording has no timing, which only `starloop run` measures.")
    section.say("Times are in ms. Each but the worst is the median of the process's reports.")
    header = ["Process", "Work", "Lateness", "p99", "Worst", *map(str.capitalize, _COUNTERS)]
    section.blocks += [page.table(header, rows), page.charts(work, lateness)]
    return section


def events(flight: Flight) -> Section:
    section = Section()
    if (batch := flight.topics.get("event")) is None:
        return section.say("There were no events.")
    if serious := Counter(batch["name"][batch["level"] != "info"].tolist()):
        section.warnings.append(f"Events that need a look: {counts(dict(serious.most_common()))}.")
    if len(batch) > _EVENTS_SHOWN:
        section.say(
            f"The first {_EVENTS_SHOWN} of {len(batch)}; `starloop export --topic event` gives all."
        )
    rows = [
        [f"{event['t']:.3f}", *(str(event[key]) for key in ("level", "source", "name", "text"))]
        for event in batch.take(slice(_EVENTS_SHOWN)).messages()
    ]
    section.blocks.append(page.table(["Time (s)", "Level", "Source", "Event", "What"], rows))
    return section


def checks(score: dict[str, Any]) -> Section:
    section, verdicts = Section(), score["checks"]
    if not verdicts:
        return section.say("The scenario has no checks.")
    failed = [check for check in verdicts if check["status"] == "failed"]
    passed, _, others = tally_of([check["status"] for check in verdicts]).partition(" checks ")
    section.figures.append(("Checks", passed, others))
    for check in failed[:_FAILURES_SHOWN]:
        section.warnings.append(
            f"The check “{check['name']}” fails for {check['subject']}: {check['reason']}."
        )
    if (more := len(failed) - _FAILURES_SHOWN) > 0:
        section.warnings.append(f"{more} more checks fail.")
    if beyond := [check["name"] for check in verdicts if check["status"] == "not_reached"]:
        section.warnings.append(not_reached(beyond, score["duration_s"]))
    section.blocks.append(page.table(*checks_table(verdicts)))
    return section


def _total(health: Batch, counter: str) -> int:
    """A counter is cumulative, and starts again with each restart of the process."""
    return sum(int(health[counter][health["pid"] == pid].max()) for pid in np.unique(health["pid"]))
