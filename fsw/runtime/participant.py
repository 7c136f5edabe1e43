"""A user's function as a part of a run: `--participant NAME=FILE.py:OBJECT`."""

import contextlib
import dataclasses
import inspect
import itertools
import sys
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Final, Self

from starloop.bus.batch import Batch
from starloop.bus.codec import MalformedError, pack, unpack
from starloop.bus.errors import InputError, UserCodeError, suggest
from starloop.bus.messages import Message
from starloop.fsw.devices.plugins import PythonFile, own_traceback, read_source, run_source
from starloop.fsw.maths.cadence import Cadence
from starloop.fsw.runtime.commands import acceptance, check_command, emulated_in
from starloop.fsw.runtime.inbound import InboundChecks
from starloop.fsw.runtime.parts import EVERYTHING, Parts, Start, external_part
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import TIME_TOLERANCE_S

KEPT_MESSAGES: Final = 100_000


@dataclass(frozen=True)
class UserCode:
    """One `--participant`. It holds the file's text, so that another host needs no copy."""

    option: str
    name: str
    source: PythonFile
    attribute: str

    @classmethod
    def parse(cls, text: str) -> Self:
        name, _, rest = text.partition("=")
        path, _, attribute = rest.rpartition(":")
        if not (name and path and attribute.isidentifier()):
            raise InputError(f"--participant {text}: expected NAME=FILE.py:OBJECT")
        return cls(text, name, read_source(path), attribute)

    def load(self) -> dict[str, Any]:
        """Run the file afresh, so that no run sees what another left in it. Returns its names."""
        names = vars(run_source(self.source))
        if not callable(names.get(self.attribute)):
            known = [name for name, value in names.items() if callable(value)]
            raise InputError(
                f"--participant {self.option}: the file has no function or class "
                f"'{self.attribute}'; {suggest(self.attribute, known)}"
            )
        return names


def with_participants(scenario: Scenario, parts: Parts, codes: Iterable[UserCode]) -> Parts:
    """The table, with users' functions in the rows of external parts."""
    filled, checks, seqs = dict(parts), InboundChecks(scenario, parts), itertools.count()
    for code in codes:
        part = external_part(filled, code.name, f"--participant {code.option}")
        if part.supplied:
            raise InputError(f"--participant {code.name}: is given twice")
        make = partial(Participant, scenario, code, checks, seqs.__next__)
        filled[part.name] = dataclasses.replace(part, takes=EVERYTHING, make=make, supplied=True)
    return filled


class RunView(ABC):
    """What a user's function may do with the `run` that it is given."""

    _payloads: dict[str, deque[bytes]]

    @property
    @abstractmethod
    def t(self) -> float:
        """The run's time."""

    @abstractmethod
    def send(self, name: str, /, **args: Any) -> Message:
        """Give a command and return the event that accepts it. A refusal raises InputError."""

    @abstractmethod
    def publish(self, topic: str, /, **fields: Any) -> None:
        """Send a message to the run. Without `t` it is stamped on arrival."""

    def inject(self, sensor: str, kind: str, **keys: Any) -> None:
        """Start a fault at the next tick. `keys` are those of `[[faults]]`."""
        self.send("inject", sensor=sensor, kind=kind, **keys)

    def messages(self, topic: str) -> list[Message]:
        """The messages of a topic so far."""
        return [unpack(payload) for payload in self._heard().get(topic, ())]

    def latest(self, topic: str) -> Message:
        """The newest message of a topic."""
        if topic not in (heard := self._heard()):
            raise InputError(f"{topic}: no message yet; {suggest(topic, heard)}")
        return unpack(heard[topic][-1])

    def _heard(self) -> dict[str, deque[bytes]]:
        return self._payloads


class Participant(RunView):
    """A Component that calls the function at each tick, and is the `run` that it passes."""

    inputs: tuple[str, ...] = EVERYTHING

    def __init__(
        self,
        scenario: Scenario,
        code: UserCode,
        checks: InboundChecks,
        command_seq: Callable[[], int],
        start: Start,
    ) -> None:
        self._scenario, self._name, self._checks = scenario, code.name, checks
        self._command_seq, self._t = command_seq, start.t
        self._ticks = Cadence(scenario.estimator.rate_hz)
        self._ticks.index = self._ticks.first_from(start.t)
        self._payloads = {}
        self._truth: deque[Message] = deque()
        self._outbox: dict[str, list[Message]] = {}
        self._names = code.load()
        found = self._names[code.attribute]
        self._function = self._call(found) if inspect.isclass(found) else found

    @property
    def t(self) -> float:
        return self._t

    def publish(self, topic: str, /, **fields: Any) -> None:
        if topic.partition("/")[0] == "ack":
            return  # the driver does that when the function returns
        if topic == "command":
            raise InputError("command: use run.send(name, ...) to give one")
        try:
            message = self._checks.read(topic, pack(plain(fields)), self._t)
        except MalformedError as error:
            raise InputError(f"{topic}: {error}") from None
        if self._checks.is_new(topic, message):
            self._outbox.setdefault(topic, []).append(self._checks.numbered(topic, message))

    def send(self, name: str, /, **args: Any) -> Message:
        try:
            if name in ("pause", "resume", "step"):
                raise ValueError("a participant is called within a step, so it cannot hold time")
            check_command(self._scenario, name, plain(args), emulated_in(self._scenario))
        except ValueError as error:
            raise InputError(f"{name} was refused: {error}") from None
        seq = self._command_seq()
        command = {"t": self._ticks.next_t, "seq": seq, "id": f"{self._name}-{seq}", "name": name}
        self._outbox.setdefault("command", []).append(command | {"args": plain(args)})
        return {"t": self._t, "seq": 0} | acceptance(self._outbox["command"][-1])

    def push(self, batch: Batch) -> None:
        for message in batch.messages():
            self.push_message(batch.topic, message)

    def push_message(self, topic: str, message: Message) -> None:
        if topic == "truth":  # in real time it comes early, and must wait for its tick
            self._truth.append(message)
        else:
            self._keep(topic, message)

    def advance(self, t: float) -> list[Batch]:
        while self._ticks.next_t <= t + TIME_TOLERANCE_S:
            self._t = self._ticks.next_t
            self._ticks.index += 1
            while self._truth and self._truth[0]["t"] <= self._t + TIME_TOLERANCE_S:
                self._keep("truth", self._truth.popleft())
            self._call(self._function, self, self._t)
        outbox, self._outbox = self._outbox, {}
        return [Batch.verbatim(topic, messages) for topic, messages in outbox.items()]

    def finish(self) -> list[Batch]:
        """Let go of the user's objects, so that the files which they hold are closed."""
        self._function = None
        self._names.clear()
        return []

    def _keep(self, topic: str, message: Message) -> None:
        if topic not in self._payloads:
            self._payloads[topic] = deque(maxlen=KEPT_MESSAGES)
        self._payloads[topic].append(pack(message))

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            with contextlib.redirect_stdout(sys.stderr):  # standard output is for the result
                return function(*arguments)
        except (Exception, SystemExit) as error:
            raise UserCodeError(
                f"the participant '{self._name}' raised an exception at t = {self._t:g} s\n"
                + own_traceback(error)
            ) from None


def plain(value: Any) -> Any:
    """With lists and numbers in place of numpy's."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
