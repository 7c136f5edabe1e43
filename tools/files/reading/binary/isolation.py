"""Reading in a child process, so that a library which crashes or hangs ends in a message."""

import contextlib
import faulthandler
import mmap
import os
import signal
import sys
import tempfile
from collections.abc import Callable
from multiprocessing import Pipe
from pathlib import Path
from typing import Any, Final, NoReturn, TypeVar

from starloop.bus.errors import InputError
from starloop.tools.files.reading.input_file import InputFile

T = TypeVar("T")

# Without progress for this much processor time, and a second more for each megabyte, it hangs.
_PATIENCE_S: Final = 5.0
_SPARE_BYTES: Final = 256 * 1024**2


class Crash(Exception):
    """The child ended without a result."""


def isolated(source: InputFile, job: Callable[[], T]) -> T:
    """The job's result, or its InputError. Where there is no fork, it runs in this process."""
    if sys.platform == "win32" or not hasattr(os, "fork"):
        return job()
    _ = source.path  # the parent makes and removes all temporary files
    scratch = source.stack.enter_context(tempfile.TemporaryDirectory(prefix="starloop-"))
    receiver, sender = Pipe(duplex=False)
    if (child := os.fork()) == 0:
        tempfile.tempdir = scratch
        _serve(source, job, sender.send)
    sender.close()
    try:
        while True:
            what, value = receiver.recv()
            if what == "error":
                raise InputError(value)
            if what == "result":
                result: T = value
                return result
            source.done(value)
    except EOFError:
        raise Crash("its library crashed or hung on it, or ran into the limit of memory") from None
    finally:
        receiver.close()
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)


def _serve(source: InputFile, job: Callable[[], Any], send: Callable[[Any], None]) -> NoReturn:
    def done(fraction: float) -> None:
        signal.setitimer(signal.ITIMER_PROF, _PATIENCE_S + source.size / 1e6)
        send(("progress", fraction))

    try:
        faulthandler.disable()
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        _limit_memory(_SPARE_BYTES + 6 * source.limit)
        source.done = done
        done(0)
        result = job()
        signal.setitimer(signal.ITIMER_PROF, 0)
        send(("result", result))
    except InputError as error:
        send(("error", str(error)))
    finally:
        os._exit(0)


def _limit_memory(more: int) -> None:
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with contextlib.suppress(OSError, ValueError):  # only Linux tells how much is in use
        used = int(Path("/proc/self/statm").read_text().split()[5]) * mmap.PAGESIZE
        resource.setrlimit(resource.RLIMIT_DATA, (used + more, used + more))
