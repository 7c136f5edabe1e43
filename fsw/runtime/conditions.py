"""What stands at present: alarms, injected faults, and the sensors that are switched off.

The launcher repeats them with the scenario, for displays that join late.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Final

from starloop.bus.messages import Message
from starloop.fsw.devices.faults import Fault
from starloop.fsw.units import TIME_TOLERANCE_S

FAULT: Final = "fault_started"
# An event of the first name stands until its source has one of the others.
_ENDED_BY: Final = {
    **dict.fromkeys(("stale", "stuck", "rejected", "invalid", "saturated"), ("recovered",)),
    "anomaly": ("inconsistent", "consistent"),
    "inconsistent": ("consistent",),
    "waiting": ("restarted", "started"),
    "lost": ("restarted", "started", "recovered"),
    "process_died": ("process_restarted",),
    "participant_silent": ("participant_back",),
    "disk_full": (),
    "failed": (),
}
# A sensor can have several alarms at once. Only the words of its `recovered` say which has ended.
_RECOVERIES: Final = {
    "reports again": "stale",
    "is no longer stuck": "stuck",
    "is being fused again": "rejected",
    "is tried again in full": "rejected",
    "is no longer isolated": "rejected",
    "gives valid samples again": "invalid",
    "is back within its range": "saturated",
}
# These come from the launcher. The other alarms are the estimator's, and die with its process.
_OF_THE_LAUNCHER: Final = ("process_died", "participant_silent", "disk_full", "failed")
# So many fit in one message.
_MOST_EVENTS: Final = 64


def fault_kind(event: Message) -> str:
    kind: str = event["text"].partition(" ")[0]
    return kind


class Conditions:
    """`events` are the alarms and faults that stand. A fault's has its planned `end_s` added."""

    def __init__(self) -> None:
        self.events: list[Message] = []
        self.off: set[str] = set()
        # By device and kind, the start and end of each fault that has not begun.
        self._planned: dict[tuple[str, str], list[tuple[float, float]]] = defaultdict(list)

    def expect(self, faults: Iterable[Fault]) -> None:
        for fault in faults:
            self._planned[fault.sensor, fault.kind].append((fault.start_s, fault.end_s))

    def note(self, topic: str, message: Message) -> None:
        if topic == "event":
            self._note_event(message)
        elif topic == "command" and message["name"] in ("enable", "disable"):
            change = self.off.add if message["name"] == "disable" else self.off.discard
            change(str(message["args"]["sensor"]))
        elif topic == "command" and message["name"] == "inject":
            t, args = message["t"], message["args"]
            end_s = t + (args.get("duration_s") or math.inf)
            self._planned[args["sensor"], args["kind"]].append((t, end_s))

    def alarms(self) -> list[Message]:
        """The estimator does not watch a sensor that is off, so its alarms wait until it is on."""
        return [
            event
            for event in self.events
            if event["name"] in _OF_THE_LAUNCHER
            or (event["name"] != FAULT and event["source"] not in self.off)
        ]

    def as_map(self) -> Message:
        return {"events": self.events, "off": sorted(self.off)}

    def restore(self, conditions: Message) -> None:
        """Take over what `as_map` gave."""
        self.events, self.off = conditions["events"], set(conditions["off"])

    def _note_event(self, event: Message) -> None:
        name = event["name"]
        if name == FAULT:
            event = event | {"end_s": self._take_planned_end(event)}
        elif name == "fault_ended":
            self._end_fault(event)
        else:
            self.events = [old for old in self.events if not _ends(event, old)]
        if name in (FAULT, *_ENDED_BY) and len(self.events) < _MOST_EVENTS:
            self.events.append(event)

    def _take_planned_end(self, started: Message) -> float:
        planned = self._planned.get((started["source"], fault_kind(started)), [])
        for start_s, end_s in planned:
            if abs(start_s - started["t"]) <= TIME_TOLERANCE_S:
                planned.remove((start_s, end_s))
                return end_s
        return math.inf

    def _end_fault(self, ended: Message) -> None:
        """Of several of one kind, the one that is due first ends. `clear` ends them all."""
        key = FAULT, ended["source"], fault_kind(ended)
        alike = [e for e in self.events if (e["name"], e["source"], fault_kind(e)) == key]
        if alike:
            self.events.remove(min(alike, key=lambda started: started.get("end_s", math.inf)))


def _ends(event: Message, alarm: Message) -> bool:
    is_estimators = alarm["name"] not in (FAULT, *_OF_THE_LAUNCHER)
    if is_estimators and (event["name"], event["source"]) == ("process_died", "estimator"):
        return True
    if event["source"] != alarm["source"] or alarm["name"] == FAULT:
        return False
    if event["name"] == "recovered":
        for words, name in _RECOVERIES.items():
            if event["text"].endswith(words):
                return bool(alarm["name"] == name)
    return event["name"] in (alarm["name"], *_ENDED_BY.get(alarm["name"], ()))


def failure(error: Exception) -> Message:
    """The last event of a run that breaks down, so that its recording cannot pass its checks."""
    text = "The run broke down: " + str(error).partition("\n")[0]
    return {"name": "failed", "level": "error", "source": "launcher", "text": text}
