"""The process that records every topic."""

import contextlib
import errno
import itertools
import math
import os
import shutil
import signal
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Final

from starloop.bus.codec import unpack
from starloop.bus.recording import FLUSH_S, Recorder
from starloop.fsw.runtime.processes.mesh import PARCEL, payloads_in
from starloop.fsw.runtime.processes.worker import END_SIGNAL, Welcome, Worker

_QUIET_S: Final = 0.1


class Logger(Worker):
    """It closes the recording when the launcher says so, and when the launcher dies."""

    _recorder: Recorder | None = None
    _early_failure: OSError | None = None
    _flush_at = _work_s = 0.0

    def start(self, welcome: Welcome) -> None:
        assert self.plan.out
        path = _next_part(self.plan.out) if welcome.restarts else self.plan.out
        signal.signal(END_SIGNAL, lambda *_: setattr(self, "running", False))
        try:
            header, force = self.plan.scenario.header(), not welcome.restarts
            self._recorder = Recorder(path, header, force, thinning=self.plan.thinning)
        except OSError as error:
            # Nobody listens yet; the first flush tells.
            self._early_failure = error

    def run(self) -> None:
        self.topics = (PARCEL,)
        try:
            super().run()
            while self.done < math.inf and (received := self.mesh.receive(_QUIET_S)):
                if received[0] == PARCEL:
                    self.take(*received)
                if time.monotonic() > self._flush_at + FLUSH_S:
                    break
        finally:
            if os.getppid() != self.parent:
                shutil.rmtree(self.plan.folder, ignore_errors=True)
            self._close()

    def take(self, topic: str, body: bytes) -> None:
        began, parcel = time.monotonic(), unpack(body)
        with self._writing() as recorder:
            if recorder:
                for topic, body in parcel["bodies"]:
                    for payload in payloads_in(body):
                        recorder.write(topic, unpack(payload)["t"], payload)
        if parcel["t"] == math.inf:
            self._close()
        self._work_s += time.monotonic() - began
        self.announce(parcel["t"])

    def work(self) -> float:
        if (now := time.monotonic()) >= self._flush_at:
            self._flush_at = now + FLUSH_S
            self._flush()
            self.meter.tick(self._work_s + time.monotonic() - now)
            self._work_s = 0.0
        return self._flush_at

    def _flush(self) -> None:
        if self._early_failure:
            self._give_up(self._early_failure)
        with self._writing() as recorder:
            if recorder:
                recorder.flush()

    def _close(self) -> None:
        with self._writing() as recorder:
            if recorder:
                recorder.close()
        self._recorder = None

    @contextlib.contextmanager
    def _writing(self) -> Iterator[Recorder | None]:
        try:
            yield self._recorder
        except OSError as error:
            self._give_up(error)

    def _give_up(self, error: OSError) -> None:
        self._recorder = self._early_failure = None
        cause = "the disk is full" if error.errno == errno.ENOSPC else error.strerror
        text = f"{error.filename}: {cause}; nothing more is recorded"
        self.say("event", {"name": "disk_full", "level": "error", "source": "logger", "text": text})


def continuations_of(path: Path) -> Iterator[Path]:
    """The names under which a restarted logger may go on: NAME.1.mcap, NAME.2.mcap and so on."""
    return (path.with_suffix(f".{number}{path.suffix}") for number in itertools.count(1))


def _next_part(path: Path) -> Path:
    return next(part for part in continuations_of(path) if not os.path.lexists(part))
