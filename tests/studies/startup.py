"""Start-up time and memory of `starloop run`, beside another installation's.

    python tests/studies/startup.py OTHER/bin/starloop

The two take turns. Each starts with an empty cache, and then five times with a full one.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import psutil
import zmq

WARM_STARTS = 5


def start(command, env, folder):
    """Seconds to the first `attitude`, and the MB of all processes, shared pages counted once."""
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.reconnect_ivl = 10
        socket.subscribe("attitude")
        socket.connect(endpoint := f"ipc://{folder}/telemetry")
        words = ["run", "--telemetry", endpoint, "--out", f"{folder}/run.mcap", "--force"]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        began = time.monotonic()
        with psutil.Popen([*command, *words], env=env, cwd=folder, **quiet) as run:
            assert socket.poll(600_000), f"{command} gave no attitude"
            seconds = time.monotonic() - began
            time.sleep(2)
            sizes = [p.memory_full_info() for p in (run, *run.children(recursive=True))]
            run.terminate()
    return seconds, sum(s.pss for s in sizes) / 1e6, sum(s.rss for s in sizes) / 1e6


def simulate(command, env, folder):
    began = time.monotonic()
    words = [*command, "simulate", "--duration", "1"]
    subprocess.run(words, env=env, cwd=folder, capture_output=True, check=True)
    return time.monotonic() - began


def main(other):
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        usual = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
        own = usual | {"STARLOOP_CACHE": ours}
        bare = {k: v for k, v in usual.items() if k != "PYTHONPATH"}
        sides = [
            ([sys.executable, "-m", "starloop.tools.cli.main"], own, ours),
            ([Path(other).absolute()], bare | {"STARLOOP_CACHE": theirs}, theirs),
        ]
        rows = {"First run, s": [start(*side)[0] for side in sides]}
        rows["First simulate after it, s"] = [simulate(*side) for side in sides]
        warm = [[start(*side) for side in sides] for _ in range(WARM_STARTS)]
    for k, name in enumerate(["Warm run, s", "Memory (PSS), MB", "Memory (RSS), MB"]):
        rows[name] = [median(turn[side][k] for turn in warm) for side in (0, 1)]
    print("| | This | Other | Ratio |\n|---|---|---|---|")
    for name, (this, that) in rows.items():
        print(f"| {name} | {this:.3g} | {that:.3g} | {this / that:.2f} |")


if __name__ == "__main__":
    main(sys.argv[1])
