"""The frames of the body and its sensors, as Foxglove's 3D panel takes them."""

import json
import math
from collections.abc import Sequence
from typing import Any, Final

from starloop.bus.messages import XYZ, XYZW, Message

TOPIC: Final = "tf"
SCHEMA_NAME: Final = "foxglove.FrameTransforms"
# The topics that move a frame, and that frame.
BODIES: Final = {"attitude": "body", "truth": "true_body"}
_INERTIAL: Final = "inertial"


def _object(**properties: Any) -> dict[str, Any]:
    return {"type": "object", "properties": properties}


_TRANSFORM: Final = _object(
    timestamp=_object(sec={"type": "integer"}, nsec={"type": "integer"}) | {"title": "time"},
    parent_frame_id={"type": "string"},
    child_frame_id={"type": "string"},
    translation=_object(**{axis: {"type": "number"} for axis in XYZ}),
    rotation=_object(**{axis: {"type": "number"} for axis in XYZW}),
)
SCHEMA: Final = {"title": SCHEMA_NAME} | _object(transforms={"type": "array", "items": _TRANSFORM})


def _untimed(parent: str, child: str, q: Sequence[float]) -> str:
    """A transform's JSON without its opening brace. A quaternion needs no conversion."""
    names = {"parent_frame_id": parent, "child_frame_id": child}
    pose = {"translation": dict.fromkeys(XYZ, 0), "rotation": dict(zip(XYZW, q, strict=True))}
    return json.dumps(names | pose, separators=(",", ":"))[1:]


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


class Frames:
    """Every message of the body repeats the mounts, so that it is whole after a seek."""

    def __init__(self, scenario_json: str) -> None:
        taken = (_INERTIAL, *BODIES.values())
        self._mounts = [
            _untimed("body", f"sensor/{name}" if name in taken else name, sensor["mount"])
            for name, sensor in json.loads(scenario_json).get("sensors", {}).items()
        ]

    def moved_by(self, topic: str, message: Message, time_ns: int) -> bytes | None:
        """The transforms that follow from a message of the bus, if any do."""
        q = message.get("q") if topic in BODIES and message.get("valid", True) else None
        if not (type(q) is list and len(q) == 4 and all(map(_is_number, q))):
            return None
        stamp = '{{"timestamp":{{"sec":{},"nsec":{}}},'.format(*divmod(time_ns, 10**9))
        mounts = self._mounts if topic == "attitude" else []
        transforms = (stamp + rest for rest in (_untimed(_INERTIAL, BODIES[topic], q), *mounts))
        return f'{{"transforms":[{",".join(transforms)}]}}'.encode()
