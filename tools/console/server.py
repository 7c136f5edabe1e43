"""The console as a child process of a run or a replay."""

import json
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from starloop.bus.errors import InputError, RunError


@contextmanager
def console(telemetry: str, inbound: str, port: int | None = None) -> Iterator[str]:
    """Serve the console for a bus on loopback, and yield its URL.

    Without `port` it takes the default one, or a free one if that is busy. The child runs at low
    priority, and ends with the block or when this process dies.
    """
    order = json.dumps([telemetry, inbound, port, os.getpid()])
    command = [sys.executable, "-P", "-m", "starloop.tools.console.server", order]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as child:
        try:
            assert child.stdout is not None
            if not (line := child.stdout.readline()):
                raise RunError(f"the console did not start: exit status {child.wait()}")
            answer = json.loads(line)
            if "error" in answer:
                raise InputError(answer["error"])
            yield answer["url"]
        finally:
            child.terminate()
            try:
                child.wait(5)
            except subprocess.TimeoutExpired:
                child.kill()


def _child(telemetry: str, inbound: str, port: int | None, parent: int) -> None:
    # Ctrl-C reaches the whole process group, and it is the parent that decides when to stop.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    from starloop.tools.console.guard import Guard
    from starloop.tools.console.web import serve

    def say(**answer: str) -> None:
        print(json.dumps(answer), flush=True)

    try:
        serve(
            telemetry,
            inbound,
            Guard(),
            port,
            ready=lambda url: say(url=url),
            wanted=lambda: os.getppid() == parent,
        )
    except InputError as error:
        say(error=str(error))


if __name__ == "__main__":
    _child(*json.loads(sys.argv[1]))
