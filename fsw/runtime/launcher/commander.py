"""Commands from the bus: each is checked, answered, and given the time at which it acts."""

import math
import time
from collections.abc import Callable
from typing import Any, Final

from starloop.bus.messages import Message
from starloop.fsw.runtime.commands import acceptance, check_command, emulated_in
from starloop.fsw.runtime.launcher.relay import Relay
from starloop.fsw.runtime.launcher.timekeeper import Timekeeper
from starloop.fsw.scenario import Scenario

# What a restarted process must be told again.
_LASTING: Final = ("inject", "clear", "enable", "disable", "slew")
# A sender that cannot tell when it is connected repeats a command until it is answered.
_REPEAT_S: Final = 2.0


class Commander:
    """`history` holds the accepted commands whose effect lasts."""

    def __init__(self, scenario: Scenario, relay: Relay, keeper: Timekeeper) -> None:
        self._scenario, self._relay, self._keeper = scenario, relay, keeper
        self._emulated = emulated_in(scenario)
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
        self._relay.say("event", **acceptance(command))

    def refuse(self, label: str | int, reason: str) -> None:
        text = f"refused a command: {reason}"
        self._relay.report(
            "command", "warning", "launcher", text, id=label, ok=False, reason=reason
        )

    def _carry_out(self, label: str | int, name: str, args: dict[str, Any]) -> None:
        keeper = self._keeper
        accepted = self._relay.say("command", t=keeper.command_t(), id=label, name=name, args=args)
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
