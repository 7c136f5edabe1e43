"""Scoring a run while it goes on, and saying how it is doing."""

import math
import shutil
import sys
import time
from collections import Counter, deque
from typing import Any, Final

from starloop.bus.batch import Batch
from starloop.bus.columns import decode_columns
from starloop.bus.log import log
from starloop.bus.messages import Message, measured_by
from starloop.fsw.runtime.health import TOTALS
from starloop.fsw.runtime.processes.lockstep import FEW
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import ARCSEC
from starloop.tools.analysis.scoring.scope import Scope
from starloop.tools.analysis.scoring.scorer import Scorer
from starloop.tools.analysis.scoring.subjects import topic_of
from starloop.tools.analysis.scoring.summary import figure, printable

_SCORED: Final = ("truth", "attitude", "estimate", "innovation", "event", "health")
_LOG_PERIOD_S: Final = 2.0


class LiveScore:
    """Messages are set aside as they pass and scored together, which costs far less."""

    def __init__(self, scenario: Scenario, speed: float) -> None:
        scope = Scope(has_processes=True, speed=speed if math.isfinite(speed) else 0.0)
        self._scorer = Scorer(scenario, scope=scope)
        self._scored = (*_SCORED, *self._scorer.checked_families)
        self._payloads: dict[str, list[bytes]] = {}
        self._truth: deque[Batch] = deque()
        self._estimated_t = 0.0
        self._tastes = dict.fromkeys(scenario.sensors, math.nan)
        self._health: dict[str, dict[int, Message]] = {}
        self._on_terminal, self._log_at = sys.stderr.isatty(), 0.0
        self._shown_at: dict[tuple[str, str], float] = {}

    def rehearse(self, moment: Scenario, batches: list[Batch]) -> None:
        """Load the scorer's kernels, so that the run does not wait for them."""
        scorer = Scorer(moment)
        for batch in batches:
            scorer.push(batch)
            if batch.topic == "truth":  # it stands in while the estimator is still being compiled
                scorer.push(Batch("attitude", {**batch.columns, "valid": batch["t"] >= 0}))

    def show(self, event: Message) -> None:
        """Log an event, unless one like it has just been shown. The bus has them all."""
        key, now = (event["name"], event["source"]), time.monotonic()
        if event["name"] == "failed":  # the command ends with that error
            return
        if event["level"] == "error" or now - self._shown_at.get(key, -math.inf) > _LOG_PERIOD_S:
            self._shown_at[key] = now
            self.clear()
            say = getattr(log, event["level"])
            say(printable(event["text"]), t=round(event["t"], 3), source=event["source"])

    def take(self, topic: str, payloads: list[bytes]) -> None:
        if topic.startswith(self._scored) or measured_by(topic):
            self._payloads.setdefault(topic, []).extend(payloads)
            if len(payloads) > FEW:  # a block of a lockstep run
                self._score_payloads()

    def update(self, t: float) -> None:
        """Show the status: in place on a terminal, and elsewhere as a log line now and then."""
        self._score_payloads()
        if self._on_terminal:
            line = self._status(t)[: shutil.get_terminal_size().columns - 1]
            sys.stderr.write(f"\r\x1b[K{line}")
            sys.stderr.flush()
        elif t > 0 and time.monotonic() >= self._log_at:
            self._log_at = time.monotonic() + _LOG_PERIOD_S
            log.info(self._status(t))

    def clear(self) -> None:
        """Make room on the terminal for a line that is to stay."""
        if self._on_terminal:
            sys.stderr.write("\r\x1b[K")
            sys.stderr.flush()

    def result(self) -> dict[str, Any]:
        """The scorer's result, and for each process its totals over all of its lives."""
        self._score_payloads()
        self._release_truth(math.inf)
        processes = {name: self._totals(name) for name in sorted(self._health)}
        return self._scorer.result() | {"processes": processes}

    def _score_payloads(self) -> None:
        waiting, self._payloads = self._payloads, {}
        for topic, payloads in waiting.items():
            self._score(decode_columns(topic, payloads))

    def _score(self, batch: Batch) -> None:
        family, _, name = batch.topic.partition("/")
        if family == "truth":
            # The world may be blocks ahead of the estimator, and the scorer forgets old truth.
            self._truth.append(batch)
            return self._release_truth(self._estimated_t + 1.0)
        if family == "attitude":
            self._estimated_t = float(batch["t"][-1])
            self._release_truth(self._estimated_t)
        elif family == "health":
            self._note_health(name, batch)
        elif "taste" in batch.columns and name in self._tastes:
            self._tastes[name] = float(batch["taste"][-1])
        self._scorer.push(batch)

    def _release_truth(self, t: float) -> None:
        while self._truth and self._truth[0]["t"][0] <= t:
            self._scorer.push(self._truth.popleft())

    def _note_health(self, process: str, batch: Batch) -> None:
        lives = self._health.setdefault(process, {})
        for report in batch.messages():
            worst = lives.get(report["pid"], report)["lateness_max"]
            lives[report["pid"]] = report | {"lateness_max": max(worst, report["lateness_max"])}

    def _totals(self, process: str) -> dict[str, Any]:
        lives = self._health[process].values()
        totals: Counter[str] = Counter()
        for report in lives:
            totals.update({name: report[name] for name in TOTALS})
        return {**totals, "lateness_max_s": max(report["lateness_max"] for report in lives)}

    def _status(self, t: float) -> str:
        parts = [f"t {t:.1f} s"]
        for name, tally in self._scorer.estimates.items():
            error, sigma = (math.hypot(*tally.latest[k : k + 3]) / ARCSEC for k in (0, 3))
            figures = f"error {figure(error, '″')}   3σ {figure(3 * sigma, '″')}"
            valid = tally.availability("valid")
            if name is not None and valid.is_stale(valid.last_s, self._estimated_t):
                figures = "silent"
            parts.append(f"{topic_of(name)}: {figures}")
        tastes = [f"{name} {value:.1f}" for name, value in self._tastes.items() if value == value]
        overruns = sum(self._totals(process)["overruns"] for process in self._health)
        parts += [f"TASTE {', '.join(tastes[:4]) or '-'}", f"overruns {overruns}"]
        return printable("   ".join(parts))
