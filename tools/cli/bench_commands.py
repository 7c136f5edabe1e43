"""The rows that time a whole command, in CPU time and without its start-up."""

import contextlib
import io
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Final

import click
import msgpack
import numpy as np

from starloop.bus.errors import RunError
from starloop.bus.output import one_command
from starloop.bus.recording import Recording
from starloop.tools.cli import import_, replay, simulate
from starloop.tools.validation.bench.result import Result, Timer, interleaved

DURATION_S = 1200
ROWS = 500_000
_ROUNDS: Final = 3
_UNPACKING: Final = "msgpack.unpackb on each payload"


def simulating() -> Result:
    with _folder() as folder:
        work = _simulation(folder / "run.mcap")
        ours, floor = _beside_unpacking(work, folder / "run.mcap", work)
    title = f"simulate --out, {DURATION_S:,} s of demo"
    return Result(title, ours, _UNPACKING, floor, "CPU time a message.", allowance=2)


def replaying() -> Result:
    with _folder() as folder:
        path, out = folder / "run.mcap", folder / "again.mcap"
        work = _command(replay.command, path, "--estimate", "--speed=max", "--force", "--out", out)
        ours, floor = _beside_unpacking(work, path, _simulation(path))
    title = "replay --estimate --speed max --out, of the same"
    return Result(title, ours, _UNPACKING, floor, "CPU time a message.", allowance=3)


def importing() -> Result:
    with _folder() as folder:
        path, out = folder / "gyro.csv", folder / "gyro.mcap"
        t, rates = np.arange(1, ROWS + 1) / 100, np.random.default_rng(0).normal(0, 1e-3, (ROWS, 3))
        header = "time_s,wx_rad_s,wy_rad_s,wz_rad_s"
        np.savetxt(path, np.c_[t, rates], "%.2f,%.9e,%.9e,%.9e", header=header, comments="")
        work = _command(import_.command, "demo", f"--data=gyro={path}", "--force", "--out", out)
        loading = _cpu(lambda: np.loadtxt(path, delimiter=",", skiprows=1), ROWS)
        ours, floor = interleaved(_cpu(work, ROWS), loading, rounds=_ROUNDS)
    title = f"import of a gyro's CSV file, {ROWS:,} rows"
    return Result(title, ours, "numpy.loadtxt", floor, "CPU time a row.", allowance=4)


@contextlib.contextmanager
def _folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="starloop-bench-") as name:
        yield Path(name)


def _simulation(path: Path) -> Callable[[], None]:
    return _command(simulate.command, "demo", "--duration", DURATION_S, "--force", "--out", path)


def _command(command: click.Command, *arguments: object) -> Callable[[], None]:
    def run() -> None:
        try:
            with one_command(), contextlib.redirect_stdout(io.StringIO()):
                command.main([*map(str, arguments)], standalone_mode=False)
        except SystemExit as end:
            if end.code:
                raise RunError(f"the benchmark's command ended with status {end.code}") from None

    return run


def _beside_unpacking(
    work: Callable[[], None], path: Path, make: Callable[[], None]
) -> list[float]:
    make()
    payloads = [entry.payload for entry in Recording(path).entries()]
    floor = _cpu(lambda: deque(map(msgpack.unpackb, payloads), 0), len(payloads))
    return interleaved(_cpu(work, len(payloads)), floor, rounds=_ROUNDS)


def _cpu(work: Callable[[], object], steps: int) -> Timer:
    def timer() -> float:
        began = time.process_time()
        work()
        return (time.process_time() - began) / steps * 1e6

    return timer
