"""A campaign's folder, and the file in it that lets the campaign resume."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Final

from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.bus.recording import check_writable
from starloop.tools.campaign.plan import Plan
from starloop.tools.campaign.trial import Outcome

JOURNAL: Final = "journal.jsonl"
TABLE: Final = "runs.csv"
SUMMARY: Final = "summary.json"
REPORT: Final = "report.html"


class Journal:
    """A line that says which campaign this is, then a line for each finished run."""

    def __init__(self, folder: Path, plan: Plan, force: bool) -> None:
        self._path = folder / JOURNAL
        self.earlier: dict[tuple[int, int], Outcome] = {}
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: is a file; a campaign's --out is a folder")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not force and self._path.exists() and self._path.stat().st_size:
                self._resume(plan)
                return
            for name in (TABLE, SUMMARY, REPORT):
                check_writable(folder / name, force)
            for name in (TABLE, SUMMARY, REPORT):
                (folder / name).unlink(missing_ok=True)
            self._path.write_text(json.dumps(plan.identity()) + "\n", encoding="utf-8")
        except OSError as error:
            raise InputError(f"{error.filename or folder}: {error.strerror}") from error

    def add(self, outcome: Outcome) -> None:
        """A run with an error is left out, so that it is tried again."""
        if outcome.error is None:
            self._append(json.dumps(asdict(outcome)) + "\n")

    def _append(self, text: str) -> None:
        with self._path.open("a", encoding="utf-8") as file:
            file.write(text)

    def _resume(self, plan: Plan) -> None:
        with self._path.open("rb") as file:
            self._check_identity(line := file.readline(), plan)
            for number, line in enumerate(file, 2):
                try:
                    outcome = Outcome(**json.loads(line))
                except (ValueError, TypeError):
                    log.warning(f"{self._path}: line {number} is damaged, and is passed over")
                else:
                    self.earlier[outcome.case, outcome.seed] = outcome
        if not line.endswith(b"\n"):
            self._append("\n")

    def _check_identity(self, line: bytes, plan: Plan) -> None:
        advice = "choose another --out, or use --force to start afresh"
        try:
            found, wanted = json.loads(line), plan.identity()
            differing = [key for key in wanted | found if found.get(key) != wanted.get(key)]
            if "version" not in found:
                raise ValueError
        except (ValueError, TypeError):
            raise InputError(f"{self._path}: is not a campaign's journal; {advice}") from None
        if differing:
            raise InputError(
                f"{self._path.parent}: holds a campaign with another {' and '.join(differing)}; "
                + advice
            )
