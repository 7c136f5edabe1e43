"""What a process asks of the operating system: a name, a tie to its parent, real-time treatment."""

import ctypes
import os
import platform
import struct
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Final

from starloop.bus.log import log

_PARENT_DEATH_SIGNAL, _NAME, _TIMER_SLACK = 1, 15, 29
# Present and future pages, each once it is touched: the libraries' unused code stays on disk.
_LOCK_ON_FAULT: Final = 1 | 2 | 4
_LINUX: Final = sys.platform == "linux"
# The C library has no wrapper for this call before glibc 2.41.
_SCHED_SETATTR: Final = {"x86_64": 314, "aarch64": 274}
_SCHED_ATTR: Final = struct.Struct("=IIQiIQQQ")
_SLICE_NS: Final = 300_000


@dataclass(frozen=True)
class Tuning:
    """Real-time options. `cpus` maps the name of a process to the processors that it may use."""

    cpus: Mapping[str, frozenset[int]] = field(default_factory=dict)
    priority: int | None = None
    lock_memory: bool = False
    spin_s: float = 0.0

    def apply(self, name: str, urgent: bool) -> None:
        """Tune this process, before it has threads. What is not permitted is said and left out."""
        _prctl(_TIMER_SLACK, ctypes.c_ulong(1))
        if cpus := self.cpus.get(name):
            try:
                os.sched_setaffinity(0, cpus)
            except (OSError, AttributeError) as error:
                _refused(name, f"pinning to CPU {sorted(cpus)}", error, "see `taskset -cp $$`")
        if urgent and self.priority:
            try:
                os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(self.priority))
            except (OSError, AttributeError) as error:
                _refused(name, "real-time priority", error, "it needs `ulimit -r` or CAP_SYS_NICE")
        if urgent and self.lock_memory:
            libc = ctypes.CDLL(None, use_errno=True)
            if libc.mlockall(_LOCK_ON_FAULT):
                cause = OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
                _refused(name, "locked memory", cause, "it needs `ulimit -l` or CAP_IPC_LOCK")


def ask_for_short_turns() -> None:
    """Since Linux 6.12 a thread with a short time slice goes first when it wakes.

    It needs no privilege, and gives no larger share of the processor.
    """
    if _LINUX and (call := _SCHED_SETATTR.get(platform.machine())):
        policy, nice = os.sched_getscheduler(0), os.nice(0)
        if policy == os.SCHED_OTHER:
            attributes = _SCHED_ATTR.pack(_SCHED_ATTR.size, policy, 0, nice, 0, _SLICE_NS, 0, 0)
            ctypes.CDLL(None).syscall(call, 0, ctypes.create_string_buffer(attributes), 0)


def _refused(name: str, what: str, error: Exception, advice: str) -> None:
    cause = getattr(error, "strerror", "this system does not offer it")
    log.warning(f"{name} runs without {what}: {cause}; {advice}")


def become_child(name: str, death_signal: int) -> None:
    """Show as `name` in `top`, and get a signal when the parent ends. Linux only."""
    _prctl(_NAME, ctypes.c_char_p(name.encode()[:15].decode(errors="ignore").encode()))
    _prctl(_PARENT_DEATH_SIGNAL, ctypes.c_ulong(death_signal))


def drop_inherited_files() -> None:
    """Let go of the parent's sockets. The numbers stay taken, as its objects still hold them."""
    null = os.open(os.devnull, os.O_RDWR)
    for number in map(int, os.listdir("/dev/fd")):  # noqa: PTH208
        if number not in (2, null):
            os.dup2(null, number)


def _prctl(option: int, value: ctypes.c_ulong | ctypes.c_char_p) -> None:
    if _LINUX:
        ctypes.CDLL(None).prctl(option, value, 0, 0, 0)
