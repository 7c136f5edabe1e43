"""A campaign's folder, and the file in it that lets the campaign resume."""

import contextlib
import json
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Final, Self

from starloop.bus.errors import InputError, RunError
from starloop.bus.log import log
from starloop.bus.output import Drafts, check_output, is_at, lock
from starloop.tools.campaign.plan import Plan
from starloop.tools.campaign.trial import Outcome

JOURNAL: Final = "journal.jsonl"
TABLE: Final = "runs.csv"
SUMMARY: Final = "summary.json"
REPORT: Final = "report.html"
_RESULTS: Final = (TABLE, SUMMARY, REPORT)


class Journal:
    """A line that says which campaign this is, then a line for each finished run.

    It is locked while it is open, so one campaign at a time has the folder. An earlier campaign is
    cleared away only when this one has something to put in its place.
    """

    def __init__(self, folder: Path, plan: Plan, force: bool) -> None:
        self._folder, self._path, self._plan, self._force = folder, folder / JOURNAL, plan, force
        self.earlier: dict[tuple[int, int], Outcome] = {}
        self._begun = False

    def __enter__(self) -> Self:
        folder = self._folder
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: is a file; a campaign's --out is a folder")
        try:
            resumes = not self._force and self._path.exists() and self._path.stat().st_size > 0
            for name in _RESULTS:
                check_output(folder / name, self._force or resumes, new_folders=True)
            check_output(self._path, force=True, new_folders=True)
            folder.mkdir(parents=True, exist_ok=True)
            with contextlib.ExitStack() as stack:
                self._file = stack.enter_context(self._path.open("a+b"))
                lock(self._file, self._path)
                if resumes:
                    self._resume()
                stack.pop_all()
        except OSError as error:
            raise InputError(f"{error.filename or folder}: {error.strerror}") from error
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def add(self, outcome: Outcome) -> None:
        """A run with an error is left out, so that it is tried again."""
        if outcome.error is None:
            self._begin()
            self._append(json.dumps(asdict(outcome)))

    @contextlib.contextmanager
    def results(self) -> Iterator[Callable[[str], Path]]:
        """Gives the draft of a result by its name. All of them appear together."""
        self._begin()
        with Drafts() as drafts:
            yield lambda name: drafts.of(self._folder / name)

    def _begin(self) -> None:
        if not is_at(self._file, self._path):
            raise RunError(f"{self._path}: was moved, removed or replaced during the campaign")
        if not self._begun:
            for name in _RESULTS:
                (self._folder / name).unlink(missing_ok=True)
            self._file.truncate(0)
            self._append(json.dumps(self._plan.identity()))
            self._begun = True

    def _append(self, line: str) -> None:
        self._file.write(f"{line}\n".encode())
        self._file.flush()

    def _resume(self) -> None:
        self._file.seek(0)
        self._check_identity(line := self._file.readline(), self._plan)
        for number, line in enumerate(self._file, 2):
            try:
                outcome = Outcome(**json.loads(line))
            except (ValueError, TypeError):
                log.warning(f"{self._path}: line {number} is damaged, and is passed over")
            else:
                self.earlier[outcome.case, outcome.seed] = outcome
        if not line.endswith(b"\n"):
            self._append("")
        self._begun = True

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
