"""Rewriting what can be read of a recording as valid, indexed MCAP."""

import os
from pathlib import Path
from typing import Any

from starloop.bus.recording import Recorder, Recording, check_writable


def recover(path: Path, out: Path, force: bool) -> dict[str, Any]:
    """`out` appears only once it is whole, so it may be the recording itself."""
    recording = Recording(path)
    check_writable(out, force)
    partial = out.with_name(f".{out.name}.{os.getpid()}.part")
    count, end_s = 0, None
    try:
        origin = recording.product_version, recording.platform
        with Recorder(partial, recording.header, True, *origin) as recorder:
            for topic, t, payload in recording.entries():
                recorder.write(topic, t, payload)
                count, end_s = count + 1, t if end_s is None else max(end_s, t)
        partial.replace(out)
    finally:
        partial.unlink(missing_ok=True)
    return {
        "file": str(out),
        "messages": count,
        "end_s": end_s,
        "truncated": recording.truncated,
        "damaged_at_bytes": sorted(recording.damaged),
    }
