"""Messages as JSON: JSON Lines, and MCAP that Foxglove reads."""

import json
import math
from importlib.metadata import version
from pathlib import Path
from typing import Any, Final

from starloop.bus.messages import json_schema, kind_of
from starloop.bus.recording.container_writer import ContainerWriter
from starloop.tools.files.exporting import frames
from starloop.tools.files.exporting.selection import Selection
from starloop.tools.files.layout import UTC_COLUMN

_ENCODER: Final = json.JSONEncoder(allow_nan=False, separators=(",", ":"))


def to_json(value: Any) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    try:
        return _ENCODER.encode(value)
    except (ValueError, TypeError):
        return _ENCODER.encode(_plain(value))


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else repr(value)


def write_jsonl(selection: Selection, path: Path) -> int:
    count = 0
    with path.open("w", encoding="utf-8", newline="\n") as file:
        for chunk in selection.dated_chunks():
            file.writelines(f"{to_json({**message, UTC_COLUMN: utc})}\n" for message, utc in chunk)
            count += len(chunk)
    return count


def write_json_mcap(selection: Selection, path: Path) -> int:
    header, count = selection.recording.header, 0
    with path.open("wb") as file:
        # Not under a recording's own name, so that it is not mistaken for one.
        library, metadata = f"starloop {version('starloop')}", {"scenario": header.scenario}
        writer = ContainerWriter(file, library, "starloop_export", metadata)
        channels = {}
        for topic in selection.topics:
            kind = kind_of(topic)
            schema = to_json(json_schema(kind) if kind else {"type": "object"}).encode()
            name = f"starloop.{topic.partition('/')[0]}"
            channels[topic] = writer.add_channel(topic, "json", name, schema)
        moving = frames.Frames(header.scenario)
        if frames.BODIES.keys() & channels.keys():
            schema = to_json(frames.SCHEMA).encode()
            channels[frames.TOPIC] = writer.add_channel(
                frames.TOPIC, "json", frames.SCHEMA_NAME, schema
            )
        for chunk in selection.chunks():
            for entry, message in chunk:
                time_ns = max(header.epoch_ns + round(entry.t * 1e9), 0)
                writer.add_message(channels[entry.topic], time_ns, to_json(message).encode())
                if moves := moving.moved_by(entry.topic, message, time_ns):
                    writer.add_message(channels[frames.TOPIC], time_ns, moves)
            count += len(chunk)
        writer.finish()
    return count
