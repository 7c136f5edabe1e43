"""Commands from the bus: each is checked, answered, and given the time at which it acts."""

import math
import time
from collections.abc import Callable
from typing import Any, Final

from pydantic import BaseModel, Field

from starloop.bus.errors import InputError, suggest
from starloop.bus.messages import Message
from starloop.fsw.devices.faults import Fault
from starloop.fsw.keys import Table
from starloop.fsw.runtime.launcher.relay import Gateway
from starloop.fsw.runtime.launcher.timekeeper import Timekeeper
from starloop.fsw.scenario import Scenario
from starloop.fsw.scenario.loading import parse_table
from starloop.fsw.scenario.world import Slew


class _Clear(Table):
    sensor: str | None = None
    kind: str | None = None


class _Switch(Table):
    sensor: str


class _Step(Table):
    count: int = Field(1, ge=1, le=10**12)


ARGUMENTS: Final[dict[str, type[BaseModel]]] = {
    "inject": Fault, "clear": _Clear, "enable": _Switch, "disable": _Switch, "reset": Table,
    "slew": Slew, "pause": Table, "resume": Table, "step": _Step, "stop": Table,
}  # fmt: skip
# What a restarted process must be told again.
_LASTING: Final = ("inject", "clear", "enable", "disable", "slew")
# A sender that cannot tell when it is connected repeats a command until it is answered.
_REPEAT_S: Final = 2.0


def check_command(scenario: Scenario, name: str, args: dict[str, Any], emulated: set[str]) -> None:
    """Raise ValueError, with the reason, unless this scenario can obey the command."""
    if name not in ARGUMENTS:
        raise ValueError(f"there is no command {name[:40]!r}; {suggest(name[:40], ARGUMENTS)}")
    try:
        parsed = parse_table(ARGUMENTS[name], args, "")
    except InputError as error:
        raise ValueError("; ".join(str(error).splitlines()[:3])[:400]) from None
    if (sensor := getattr(parsed, "sensor", None)) is not None:
        scenario.check_sensor(sensor[:100])
    if isinstance(parsed, _Clear) and parsed.kind not in (None, *Fault.registry):
        kind = str(parsed.kind)[:40]
        raise ValueError(f"kind: unknown value {kind!r}; {suggest(kind, Fault.registry)}")
    if isinstance(parsed, Fault):
        scenario.check_fault(parsed)
        if "start_s" in args:
            raise ValueError("start_s: a commanded fault starts at once")
        if parsed.sensor not in emulated:
            raise ValueError(f"'{parsed.sensor}' is external, so it has no emulator to break")
    if name == "slew" and scenario.world.dynamics == "rigid_body":
        raise ValueError("a rigid body follows its torque, so it cannot be told to slew")
    if name == "slew" and "truth" not in emulated:
        raise ValueError("the truth is external, so it cannot be told to slew")


class Commander:
    """`history` holds the accepted commands whose effect lasts."""

    def __init__(self, scenario: Scenario, gateway: Gateway, keeper: Timekeeper) -> None:
        self._scenario, self._gateway, self._keeper = scenario, gateway, keeper
        self._emulated = {name for name, sensor in scenario.sensors.items() if not sensor.external}
        self._emulated |= set() if scenario.world.external else {"truth"}
        self.history: list[Message] = []
        self._last: tuple[tuple[Any, ...], float] = ((), -math.inf)

    def note_emulator(self, name: str) -> None:
        """An external part has said that it is `starloop component`, which obeys commands."""
        if name == "truth" or name in self._scenario.sensors:
            self._emulated.add(name)

    def obey(self, command: Message) -> None:
        label, name, args = command["id"], command["name"], command.get("args", {})
        try:
            check_command(self._scenario, name, args, self._emulated)
        except ValueError as error:
            return self.refuse(label, str(error))
        (last, last_at), now = self._last, time.monotonic()
        self._last = (label, name, args), now
        if last != (label, name, args) or now - last_at > _REPEAT_S:
            self._carry_out(label, name, args)
        text = " ".join([name, *(f"{key}={value}" for key, value in args.items()), "accepted"])
        self._gateway.report("command", "info", "launcher", text, id=label, ok=True, reason="")

    def refuse(self, label: str | int, reason: str) -> None:
        text = f"refused a command: {reason}"
        self._gateway.report(
            "command", "warning", "launcher", text, id=label, ok=False, reason=reason
        )

    def _carry_out(self, label: str | int, name: str, args: dict[str, Any]) -> None:
        keeper = self._keeper
        accepted = self._gateway.say(
            "command", t=keeper.command_t(), id=label, name=name, args=args
        )
        if name in _LASTING:
            self.history.append(accepted)
        actions: dict[str, Callable[[], None]] = {
            "pause": keeper.pause,
            "resume": keeper.resume,
            "step": lambda: keeper.step(args.get("count", 1)),
            "stop": keeper.stop,
        }
        if name in actions:
            actions[name]()
