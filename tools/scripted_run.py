"""Driving a run from Python, as a user's own test does."""

import contextlib
import json
import math
import os
import subprocess
import sys
import time
from collections import deque
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, Final, Self

from starloop.bus.client import Client
from starloop.bus.codec import unpack
from starloop.bus.errors import InputError, RunError
from starloop.bus.messages import Message
from starloop.bus.security import ClientKeys
from starloop.fsw.devices.plugins import load_files
from starloop.fsw.runtime.participant import RunView, plain
from starloop.fsw.runtime.parts import Stage, parts_of, turn_topic
from starloop.fsw.runtime.processes.folder import socket_folder
from starloop.fsw.scenario import load_scenario

Participant = Callable[["Run", float], None]
# A first start compiles the kernels.
_START_S: Final = 240.0


class Run(RunView):
    """`starloop run` as a child process, paused at t = 0. Use it in a `with` block.

    `settings` maps dotted scenario keys to values, and `options` are further command-line words.
    Each of `participants` is called with the run and `t` once a step, and then acknowledged.
    Messages whose topics start with one of `topics` are kept in memory.
    """

    def __init__(
        self,
        scenario: str | Path = "demo",
        settings: Mapping[str, Any] | None = None,
        *,
        speed: float | str = "max",
        out: str | Path | None = None,
        participants: Mapping[str, Participant] | None = None,
        plugins: Collection[str | Path] = (),
        topics: Collection[str] = ("",),
        telemetry: str | None = None,
        inbound: str | None = None,
        options: Collection[str] = (),
        timeout_s: float = 60.0,
    ) -> None:
        load_files(plugins)
        overrides = [f"{key}={_toml(value)}" for key, value in (settings or {}).items()]
        self._scenario, self._timeout_s = load_scenario(str(scenario), overrides), timeout_s
        self._participants, self._called = dict(participants or {}), dict[str, float]()
        self._parts, self._payloads = parts_of(self._scenario), {}
        self._answers: dict[str, Message] = {}
        self._clock: Message = {}
        self._still = False
        with contextlib.ExitStack() as stack:
            self._folder = folder = stack.enter_context(socket_folder())
            self.telemetry = telemetry or f"ipc://{folder}/telemetry"
            self.inbound = inbound or f"ipc://{folder}/inbound"
            prefixes = [*topics, "ack/"]
            self._client = Client(self.telemetry, self.inbound, ClientKeys(), prefixes, queue=0)
            stack.callback(self._client.close)
            words = [f"--speed={speed}", "--paused", "--json", f"--parent={os.getpid()}"]
            words += [f"--telemetry={self.telemetry}", f"--inbound={self.inbound}", *options]
            words += [f"--set={text}" for text in overrides] + [f"--out={out}"] * bool(out)
            words += [f"--plugin={path}" for path in plugins]
            self._process = self._spawn([*words, "--", str(scenario)])
            stack.callback(self._end_process)
            self._wait(lambda: self._still and self._client.is_heard, "the start", _START_S)
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def t(self) -> float:
        """The run's time, as last heard."""
        return float(self._clock["t"])

    def step(self, count: int = 1) -> None:
        """Run so many ticks, and return when their messages are here."""
        self.send("step", count=count)
        self._wait(lambda: self._still, "the step")

    def run_until(self, t: float) -> None:
        """Step to the first tick at or after `t`, or to the end."""
        if not self._still:
            self.send("pause")
            self._wait(lambda: self._still, "the pause")
        ticks = math.ceil((t - self.t) * self._scenario.estimator.rate_hz - 1e-6)
        if ticks > 0:
            self.step(ticks)

    def send(self, name: str, /, **args: Any) -> Message:
        """Send a command and return the event that accepts it. A refusal raises InputError."""
        if self._client.ended:
            raise RunError(f"{name}: the run has ended, at t = {self.t:g} s")
        label = self._client.send_command(name, plain(args))
        self._wait(lambda: label in self._answers, f"the answer to {name}")
        if not (answer := self._answers.pop(label))["ok"]:
            raise InputError(f"{name} was refused: {answer['reason']}")
        return answer

    def publish(self, topic: str, /, **fields: Any) -> None:
        """Send a message to the inbound port. Without `t` it is stamped on arrival."""
        self._client.publish(topic, plain(fields))

    def finish(self, stop: bool = False) -> dict[str, Any]:
        """Run to the end, or with `stop` end now. Returns what `starloop run --json` prints."""
        if not (self._client.ended or self.t >= self._scenario.duration_s):
            self.send("stop" if stop else "resume")
        self._wait(lambda: self._client.ended, "the end")
        self._process.wait()
        if not (text := (self._folder / "result").read_text(encoding="utf-8")):
            raise self._failure()
        result: dict[str, Any] = json.loads(text)
        return result

    def close(self) -> None:
        """End the run, if it still goes on, and close its recording."""
        self._stack.close()

    def _spawn(self, words: list[str]) -> "subprocess.Popen[bytes]":
        command = [sys.executable, "-P", "-m", "starloop.tools.cli.main", "run", *words]
        with (self._folder / "result").open("wb") as out, (self._folder / "log").open("wb") as err:
            return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=out, stderr=err)

    def _end_process(self) -> None:
        self._process.terminate()
        try:
            self._process.wait(self._timeout_s)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def _wait(self, condition: Callable[[], bool], what: str, patience_s: float = 0.0) -> None:
        """The patience is for time to move on, so a long step may take as long as it needs."""
        patience_s, since, t = patience_s or self._timeout_s, time.monotonic(), None
        while not condition():
            gone = self._process.poll() is not None
            if received := self._client.receive(0.5 if gone else 0.01):
                self._take(*received)
            elif gone:
                raise self._failure()
            if t != self._clock.get("t"):
                since, t = time.monotonic(), self._clock.get("t")
            elif time.monotonic() - since > patience_s:
                raise RunError(f"timed out after {patience_s:g} s, waiting for {what}")

    def _heard(self) -> dict[str, deque[bytes]]:
        """With what has come while a resumed run went on by itself."""
        while not (self._still or self._participants) and (received := self._client.receive(0)):
            self._take(*received)
        return self._payloads

    def _take(self, topic: str, payload: bytes) -> None:
        self._payloads.setdefault(topic, deque()).append(payload)
        if topic == "clock":
            self._clock = unpack(payload)
            self._still = self._clock["paused"]
        elif topic == "event" and "id" in (event := unpack(payload)):
            self._answers[event["id"]] = event
            self._still = False  # until a later `clock` says so
        if self._participants and topic in ("clock", "ack/truth", "ack/starloop") and self._clock:
            self._call(topic, unpack(payload)["t"])

    def _call(self, topic: str, t: float) -> None:
        for name, participant in self._participants.items():
            part = self._parts.get("world" if name == "truth" else name)
            stage = part.stage if part else Stage.CONTROL
            turn = "clock" if self._clock["speed"] else turn_topic(self._parts, stage)
            if topic == turn and self._client.is_heard:
                if t > self._called.get(name, -math.inf):
                    self._called[name] = t
                    participant(self, t)
                if not self._clock["speed"]:
                    self.publish(f"ack/{name}", t=t)

    def _failure(self) -> Exception:
        log = (self._folder / "log").read_text(encoding="utf-8", errors="replace").strip()
        cause = log.rpartition("error: ")[2][-2000:]
        return (InputError if self._process.returncode == 2 else RunError)(cause)


def _toml(value: Any) -> str:
    value = plain(value)
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False, default=str)
