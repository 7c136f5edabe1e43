"""The signals that ask a command to stop: Ctrl-C, SIGTERM, and SIGHUP from a closed terminal."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Final

STOP_SIGNALS: Final = tuple(
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
)
# `timeout` and other wrappers send one request twice: to the process, and to its group.
_SAME_REQUEST_S: Final = 0.25


def on_stop_signal(handler: Callable[[int], object]) -> None:
    """Call this with the signal's number, once for each request."""
    last_at = -math.inf

    def handle(number: int, _: object) -> None:
        nonlocal last_at
        if (now := time.monotonic()) - last_at > _SAME_REQUEST_S:
            last_at = now
            handler(number)

    for number in STOP_SIGNALS:
        # SIGHUP stays ignored under nohup.
        if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, handle)


@contextlib.contextmanager
def stop_signals_deferred() -> Iterator[None]:
    """A signal that comes during this short block takes effect after it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    pending: list[int] = []
    handlers = {n: signal.signal(n, lambda n, _: pending.append(n)) for n in STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in pending:
            signal.raise_signal(number)
