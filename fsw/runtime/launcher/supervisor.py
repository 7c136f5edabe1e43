"""Starting the children, noticing when one dies or hangs, and starting it again."""

import contextlib
import math
import os
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Final

from starloop.bus.errors import InputError, RunError
from starloop.bus.messages import Message
from starloop.fsw.runtime.processes.child import BAD_INPUT, USERS_CODE_FAILED, fork
from starloop.fsw.runtime.processes.plan import Plan
from starloop.fsw.runtime.processes.worker import END_SIGNAL

SILENCE_S: Final = 1.5
_START_S: Final = 60.0
_CLOSE_S: Final = 5.0
_TERMINATED: Final = f"was ended by signal {signal.SIGTERM:d}"
_FINAL: Final = {BAD_INPUT: "refused its input", USERS_CODE_FAILED: "ended with that exception"}
# A process that dies more often than this is broken, and restarting it mends nothing.
_MOST_DEATHS, _DEATHS_WINDOW_S = 5, 30.0


@dataclass
class Child:
    pid: int
    deaths: list[float] = field(default_factory=list)
    ready: bool = False
    terminated: bool = False
    silent_s: float = SILENCE_S - _START_S
    done: float = -math.inf


class Supervisor:
    """`report` takes an event's name, level, source and text."""

    def __init__(self, plan: Plan, report: Callable[[str, str, str, str], None]) -> None:
        self._plan, self._report = plan, report
        self.children: dict[str, Child] = {}
        self.participants: dict[str, int] = {}
        self.started = False
        self._checked_at = time.monotonic()

    def start_participants(self) -> None:
        """Users' functions may take as long as they like, and one that fails ends the run."""
        for name, part in self._plan.externals.items():
            if part.supplied:
                self.participants[name] = fork(self._plan, part)

    def start(self) -> None:
        for name, part in self._plan.processes.items():
            self.children[name] = Child(fork(self._plan, part))

    @property
    def ready(self) -> bool:
        return all(child.ready for child in self.children.values())

    def hear(self, name: str, beat: Message) -> None:
        child = self.children.get(name)
        if child and child.pid == beat["pid"]:
            child.silent_s, child.done = 0.0, max(child.done, beat["t"])
            if beat["ready"] and not child.ready and child.deaths:
                text = f"{name} runs again, as process {child.pid}"
                self._report("process_restarted", "warning", name, text)
            child.ready, child.terminated = beat["ready"], beat["terminated"]

    def check(self, is_stopping: Callable[[], bool]) -> None:
        """Replace the children that are dead or silent; while the run is stopping, forget them.

        That is asked after each death is seen, since one signal may have caused both.
        """
        now = time.monotonic()
        # If this process was itself held up, as by Ctrl-Z, the silence is not the children's fault.
        elapsed_s, self._checked_at = min(now - self._checked_at, 0.25), now
        for name, pid in list(self.participants.items()):
            if cause := _end_of(pid):
                del self.participants[name]
                if cause != _TERMINATED or not is_stopping():
                    raise _error(cause)(f"the participant '{name}' {cause}")
        for name, child in list(self.children.items()):
            child.silent_s += elapsed_s
            if not (cause := _failure(child)):
                if child.terminated and not is_stopping():
                    os.kill(child.pid, END_SIGNAL)
                continue
            del self.children[name]
            restart = not is_stopping()
            if cause in _FINAL.values():
                raise _error(cause)(f"{name} {cause}")
            if restart and not self.started:
                raise _error(cause)(f"{name} {cause} before the run began")
            if self.started:
                self._report("process_died", "error", name, f"{name} {cause}")
            if not restart:
                continue
            deaths = [*child.deaths, now]
            if sum(now - death < _DEATHS_WINDOW_S for death in deaths) > _MOST_DEATHS:
                raise RunError(f"{name} died {_MOST_DEATHS + 1} times in {_DEATHS_WINDOW_S:g} s")
            self.children[name] = Child(fork(self._plan, self._plan.processes[name]), deaths)

    def close(self) -> None:
        """End every child. The logger gets the time to close its file."""
        if logger := self.children.get("logger"):
            os.kill(logger.pid, END_SIGNAL)
        for child in self.children.values():
            if child is not logger:
                _kill(child.pid)
        if logger:
            _await_end(logger.pid, time.monotonic() + _CLOSE_S)
        self.children.clear()

    def dismiss_participants(self, patience_s: float) -> None:
        """They end by themselves when they hear that the run has."""
        deadline = time.monotonic() + patience_s
        while self.participants:
            _await_end(self.participants.popitem()[1], deadline)


def _failure(child: Child) -> str | None:
    """What became of a child that is gone, or None if it is well."""
    if cause := _end_of(child.pid):
        return _TERMINATED if child.terminated else cause
    if child.silent_s <= SILENCE_S:
        return None
    _kill(child.pid)
    return "hung, and was killed"


def _end_of(pid: int) -> str | None:
    ended, status = os.waitpid(pid, os.WNOHANG)
    if not ended:
        return None
    code = os.waitstatus_to_exitcode(status)
    if code < 0:
        return f"was ended by signal {-code}"
    return _FINAL.get(code, f"exited with status {code}")


def _error(cause: str) -> type[Exception]:
    return InputError if cause == _FINAL[BAD_INPUT] else RunError


def _await_end(pid: int, deadline: float) -> None:
    while not _end_of(pid):
        if time.monotonic() > deadline:
            return _kill(pid)
        time.sleep(0.005)


def _kill(pid: int) -> None:
    with contextlib.suppress(ProcessLookupError, ChildProcessError):
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
