"""The console as a child process of a run or a replay."""

import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from starloop.bus.errors import InputError, RunError
from starloop.fsw.devices import plugins


@contextmanager
def console(telemetry: str, inbound: str, port: int | None = None) -> Iterator[str]:
    """Serve the console for a bus on loopback, and yield its URL.

    Without `port` it takes the default one, or a free one if that is busy. The child runs at low
    priority, and ends with the block or when this process dies.
    """
    order = json.dumps([telemetry, inbound, port, [source.path for source in plugins.loaded()]])
    command = [sys.executable, "-P", "-m", "starloop.tools.console.server", order]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        try:
            assert child.stdout is not None
            if not (line := child.stdout.readline()):
                raise RunError(f"the console did not start: exit status {child.wait()}")
            answer = json.loads(line)
            if "error" in answer:
                raise InputError(answer["error"])
            yield answer["url"]
        finally:
            assert child.stdin is not None
            child.stdin.close()
            child.terminate()
            try:
                child.wait(5)
            except subprocess.TimeoutExpired:
                child.kill()


def _watch_parent() -> threading.Thread:
    """A thread that ends when the parent does, as that closes standard input.

    The parent's id would not tell: on Windows the launcher of a venv stands between the two.
    """
    # On Windows, loading a library can hang while a thread reads standard input itself.
    pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    thread = threading.Thread(target=os.read, args=(pipe, 1), daemon=True)
    thread.start()
    return thread


def _child(telemetry: str, inbound: str, port: int | None, plugin_files: list[str]) -> None:
    # Ctrl-C reaches the whole process group, and it is the parent that decides when to stop.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    from starloop.tools.console.guard import Guard
    from starloop.tools.console.web import serve

    def say(**answer: str) -> None:
        print(json.dumps(answer), flush=True)

    try:
        plugins.load_files(plugin_files)
        serve(
            telemetry,
            inbound,
            Guard(),
            port,
            ready=lambda url: say(url=url),
            wanted=_watch_parent().is_alive,
        )
    except InputError as error:
        say(error=str(error))


if __name__ == "__main__":
    _child(*json.loads(sys.argv[1]))
