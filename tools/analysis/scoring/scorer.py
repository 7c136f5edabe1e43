"""Scores a run from its messages, as they stream past."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, Final

from starloop.bus.batch import Batch
from starloop.fsw.scenario import Scenario
from starloop.fsw.world.validity import date_warnings
from starloop.tools.analysis.scoring.metrics import MEASURES, Measure
from starloop.tools.analysis.scoring.scope import Scope
from starloop.tools.analysis.scoring.subjects import WHOLE_RUN, Subjects, topic_of
from starloop.tools.analysis.scoring.tally import Tally
from starloop.tools.analysis.scoring.verdicts import Course, all_clear, verdict_of

# The texts of these events are warnings of the run: every error, and others up to a number.
_FINDINGS: Final = ("inconsistent", "waiting", "failed", "malformed")
_MOST_FINDINGS: Final = 8
# With a smaller share of valid ticks, the summary says why.
_FEW_VALID: Final = 0.5
_BLINDINGS: Final = {
    "earth": ("the Earth blinds it", "mount and earth_exclusion_deg"),
    "sun": ("the Sun blinds it", "mount and sun_exclusion_deg"),
    "rate": ("the body turns too fast", "max_rate_deg_per_s"),
    "few_stars": ("it sees too few stars", "fov_deg and magnitude_limit"),
}


class Scorer:
    """Takes batches of any topic. Truth and estimates may come in either order.

    The error and the NEES are also kept at each of the times in `marks`.
    """

    def __init__(
        self, scenario: Scenario, marks: Sequence[float] = (), scope: Scope | None = None
    ) -> None:
        self._scenario, self._scope = scenario, scope or Scope()
        self._subjects = Subjects(scenario, self._scope, marks)
        self._measures = [MEASURES[c.metric](c, self._subjects) for c in scenario.checks]
        self._takers: dict[str, list[Measure]] = {}
        for measure in self._measures:
            for family in measure.families:
                self._takers.setdefault(family, []).append(measure)
        self._events, self._restarts = Counter[str](), Counter[str]()
        self._findings: dict[str, str] = {}
        self._broke_down_s, self._was_told_to_stop = math.inf, False

    @property
    def end_s(self) -> float:
        """How far the run has come."""
        return self._subjects.now_s

    @property
    def checked_families(self) -> set[str]:
        """The topics, or families of them, that the checks read."""
        return set(self._takers)

    @property
    def estimates(self) -> dict[str | None, Tally]:
        """The running figures of each `estimate/NAME`, and under None of `attitude`."""
        return self._subjects.estimates

    def push(self, batch: Batch) -> None:
        if not len(batch):
            return
        self._subjects.push(batch)
        for family in {batch.topic, batch.topic.partition("/")[0]}:
            for measure in self._takers.get(family, ()):
                measure.push(batch)
        if batch.topic == "event":
            self._count_events(batch)

    def result(self) -> dict[str, Any]:
        """The summary and the verdicts, at the end of a run. None marks a figure with no data."""
        scenario, subjects = self._scenario, self._subjects
        subjects.finish()
        for measure in self._measures:
            for source in measure.evidence:
                source.availability.finish(self.end_s)
        course = self._course()
        checks = [verdict_of(measure, course) for measure in self._measures]
        findings = [*self._findings.values(), *self._blindings()]
        findings += [*self._silences(), *self._seldom_valid(bool(findings))]
        if thinning := self._scope.thinning_of(("attitude", "estimate")):
            findings.append(f"The figures may miss the worst moments, as {thinning}.")
        return {
            "passed": all_clear([c["status"] for c in checks]) and not self._events["failed"],
            "seed": scenario.seed,
            "duration_s": self.end_s,
            **subjects.estimate_summary(None),
            "estimates": {n: subjects.estimate_summary(n) for n in self.estimates if n is not None},
            "sensors": {name: sensor.summary() for name, sensor in subjects.sensors.items()},
            "events": dict(sorted(self._events.items())),
            "restarted_processes": dict(self._restarts),
            "checks": checks,
            "warnings": [*date_warnings(scenario), *findings],
            "findings": findings,
        }

    def _course(self) -> Course:
        """A `stop` command makes the run end there, while a signal or a crash cuts it short."""
        scope, scenario = self._scope, self._scenario
        planned_s = scenario.duration_s if scope.end_s is None else scope.end_s
        return Course(
            scope.start_s,
            self.end_s,
            self.end_s if self._was_told_to_stop else planned_s,
            scope.of_estimate(scenario, None).period_s,
            self._broke_down_s,
        )

    def _blindings(self) -> Iterator[str]:
        for name, sensor in self._subjects.sensors.items():
            for reason, count in sensor.invalid.items():
                if reason in _BLINDINGS and count > (1 - _FEW_VALID) * sensor.samples:
                    cause, keys = _BLINDINGS[reason]
                    yield (
                        f"{count / sensor.samples:.0%} of the samples of {name} are invalid, "
                        f"because {cause}. Check its {keys}."
                    )

    def _silences(self) -> Iterator[str]:
        for name, tally in self.estimates.items():
            valid = tally.availability("valid")
            count, topic = valid.watch(WHOLE_RUN), topic_of(name)
            share = f"It is valid in {count.usable} of its {count.due} ticks"
            if math.isinf(valid.last_s):
                if name is not None:
                    heard = (topic_of(n) for n, t in self.estimates.items() if t.has_messages)
                    yield f"No {topic} came. The run has {', '.join(heard) or 'no estimate'}."
            elif valid.has_stopped:
                yield (
                    f"{topic} stopped at {valid.last_s:g} s, and the run went on to "
                    f"{self.end_s:g} s. {share}."
                )
            elif tally.late:
                yield (
                    f"{tally.late} messages of {topic} came late, and count as not valid. If it "
                    f"is meant to lag, set estimates.{name}.latency_s."
                )
            elif name is not None and count.usable < _FEW_VALID * count.due:
                yield (
                    f"{topic} is often silent or not valid. {share}, which are "
                    f"{valid.period_s:.3g} s apart. If that is not its period, set "
                    f"estimates.{name}.rate_hz."
                )

    def _seldom_valid(self, is_explained: bool) -> Iterator[str]:
        valid = self.estimates[None].availability("valid")
        share = valid.watch(WHOLE_RUN).share
        if share is not None and share < _FEW_VALID and not valid.has_stopped:
            limit = self._scenario.estimator.valid_sigma_deg
            why = "see above" if is_explained else "the sensors gave too little to hold it"
            if not self._events["started"] and not is_explained:
                why = "the filter had not started"
            yield (
                f"Only {share:.1%} of the ticks are valid. In the others the attitude was less "
                f"certain than estimator.valid_sigma_deg = {limit:g}: {why}."
            )

    def _count_events(self, batch: Batch) -> None:
        for event in batch.messages():
            self._events[event["name"]] += 1
            has_room = len(self._findings) < _MOST_FINDINGS or event["level"] == "error"
            if event["name"] in _FINDINGS and has_room:
                # The same cause may recur with another size.
                text = f"{event['name']} at {event['t']:.6g} s: {event['text']}."
                self._findings.setdefault(re.sub(r"(?<!\w)\d[\d.e+-]*", "", event["text"]), text)
            if event["name"] == "process_restarted":
                self._restarts[event["source"]] += 1
            elif event["name"] == "failed":
                self._broke_down_s = event["t"]
            elif event["name"] == "command" and event["text"] == "stop accepted":
                self._was_told_to_stop = True
