"""A named pipe into one process, for the two hops from a gyro sample to its `attitude`.

A ZeroMQ message wakes three threads on its way, and a pipe only its reader.
"""

import contextlib
import fcntl
import os
import select
import struct
from pathlib import Path
from typing import Final

_LENGTH: Final = struct.Struct("<H")
_CAPACITY_BYTES: Final = 1024 * 1024


class Lane:
    """Anyone may write. Each frame arrives whole, also if its writer is killed."""

    def __init__(self, path: Path) -> None:
        with contextlib.suppress(FileExistsError):
            os.mkfifo(path, 0o600)
        self.descriptor = os.open(path, os.O_RDWR | os.O_NONBLOCK)
        with contextlib.suppress(OSError, AttributeError):
            fcntl.fcntl(self.descriptor, fcntl.F_SETPIPE_SZ, _CAPACITY_BYTES)

    def write(self, frame: bytes) -> bool:
        """Never blocks. Returns false if the frame is too long, or the pipe full."""
        if len(frame) + _LENGTH.size > select.PIPE_BUF:
            return False
        try:
            os.write(self.descriptor, _LENGTH.pack(len(frame)) + frame)
        except BlockingIOError:
            return False
        return True

    def read(self) -> bytes:
        """The next frame. Call it only when `descriptor` is readable."""
        return os.read(self.descriptor, *_LENGTH.unpack(os.read(self.descriptor, _LENGTH.size)))

    def empty(self) -> None:
        """Discard what an earlier reader left, which may be half a frame."""
        with contextlib.suppress(BlockingIOError):
            os.read(self.descriptor, _CAPACITY_BYTES)
