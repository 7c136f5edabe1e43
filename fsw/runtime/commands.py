"""The commands of a run, and whether a scenario can obey one."""

from typing import Any, Final

from pydantic import Field

from starloop.bus.errors import InputError, suggest
from starloop.bus.log import log
from starloop.bus.messages import Message
from starloop.fsw.devices.faults import Fault
from starloop.fsw.keys import Table
from starloop.fsw.runtime.parts import Stage, parts_of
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


ARGUMENTS: Final[dict[str, type[Table]]] = {
    "inject": Fault, "clear": _Clear, "enable": _Switch, "disable": _Switch, "reset": Table,
    "slew": Slew, "pause": Table, "resume": Table, "step": _Step, "stop": Table,
}  # fmt: skip


def check_command(scenario: Scenario, name: str, args: dict[str, Any], emulated: set[str]) -> None:
    """Raise ValueError, with the reason, unless this scenario can obey the command."""
    if name not in ARGUMENTS:
        raise ValueError(f"there is no command {name[:40]!r}; {suggest(name[:40], ARGUMENTS)}")
    try:
        parsed = parse_table(ARGUMENTS[name], args, "")
    except InputError as error:
        raise ValueError("; ".join(str(error).splitlines()[:3])[:400]) from None
    if (sensor := getattr(parsed, "sensor", None)) is not None:
        scenario.check_sensor(sensor[:100], or_actuator=not isinstance(parsed, _Switch))
    if isinstance(parsed, _Clear) and parsed.kind not in (None, *Fault.registry):
        kind = str(parsed.kind)[:40]
        raise ValueError(f"kind: unknown value {kind!r}; {suggest(kind, Fault.registry)}")
    if isinstance(parsed, Fault):
        scenario.check_fault(parsed)
        if "start_s" in args:
            raise ValueError("start_s: a commanded fault starts at once")
        if ("truth" if parsed.sensor in scenario.actuators else parsed.sensor) not in emulated:
            raise ValueError(f"'{parsed.sensor}' is external, so it has no emulator to break")
    if name == "slew" and scenario.world.dynamics == "rigid_body":
        raise ValueError("a rigid body follows its torque, so it cannot be told to slew")
    if name == "slew" and "truth" not in emulated:
        raise ValueError("the truth is external, so it cannot be told to slew")
    for key, need in scenario.idle_keys_of(parsed).items():
        log.warning(f"{name}: {key} has no effect here; it needs {need}")


def emulated_in(scenario: Scenario) -> set[str]:
    """The sensors, and `truth`, that are Starloop's own and so obey commands."""
    parts = parts_of(scenario).values()
    return {part.public_name for part in parts if part.stage <= Stage.SENSORS and not part.external}


def acceptance(command: Message) -> Message:
    """The event that accepts a command, without `t` and `seq`."""
    args = (f"{key}={value}" for key, value in command.get("args", {}).items())
    text = " ".join([command["name"], *args, "accepted"])
    event = {"name": "command", "level": "info", "source": "launcher", "text": text}
    return event | {"id": command["id"], "ok": True, "reason": ""}
