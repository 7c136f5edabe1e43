"""Rewriting what can be read of a recording as valid, indexed MCAP."""

from pathlib import Path
from typing import Any

from starloop.bus.output import replacing
from starloop.bus.recording import Recorder, Recording


def recover(path: Path, out: Path) -> dict[str, Any]:
    """`out` appears only once it is whole, so it may be the recording itself."""
    recording = Recording(path)
    count, end_s = 0, None
    origin = recording.product_version, recording.platform
    with replacing(out) as draft, Recorder(draft, recording.header, True, *origin) as recorder:
        for topic, t, payload in recording.entries():
            recorder.write(topic, t, payload)
            count, end_s = count + 1, t if end_s is None else max(end_s, t)
    return {
        "file": str(out),
        "messages": count,
        "end_s": end_s,
        "truncated": recording.truncated,
        "damaged_at_bytes": sorted(recording.damaged),
    }
