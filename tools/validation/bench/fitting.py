"""The row of `starloop fit`: an hour of telemetry, from text files to the scenario."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Final

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Floats
from starloop.bus.errors import RunError
from starloop.fsw.units import ARCSEC
from starloop.tools.validation.bench.result import Result

_HOUR_S: Final = 3600
_WARM_UP_S: Final = 30
_UNIX_START_S: Final = 1.75e9


def hour() -> Result:
    with tempfile.TemporaryDirectory() as folder:
        _fit(Path(folder), _WARM_UP_S)
        seconds, megabytes = _fit(Path(folder), _HOUR_S)
    work = "Fit of an hour of a 100 Hz gyro and two 10 Hz trackers"
    note = f"The whole command, from CSV files, with correlated errors. {megabytes:.0f} MB at most."
    return Result(
        work,
        seconds * 1e6,
        "a minute and 1 GB",
        60e6,
        note,
        allowance=1,
        memory_mb=(megabytes, 1e3),
    )


def _fit(folder: Path, duration_s: int) -> tuple[float, float]:
    """The command's wall time and peak memory, which is 0 where the system does not tell it."""
    data = [f"--data={name}={path}" for name, path in _telemetry(folder, duration_s).items()]
    command = ["-m", "starloop.tools.cli.main", "fit", *data, f"--out={folder}/{duration_s}.toml"]
    began, peak = time.perf_counter(), 0
    log = folder / "log.txt"
    with (
        log.open("wb") as out,
        subprocess.Popen([sys.executable, *command], stdout=out, stderr=out) as child,
    ):
        if hasattr(os, "wait4"):
            _, status, usage = os.wait4(child.pid, 0)
            child.returncode = os.waitstatus_to_exitcode(status)
            peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    if child.returncode:
        raise RunError(f"starloop fit failed: {log.read_text('utf-8', 'replace')[-500:]}")
    return time.perf_counter() - began, peak / 1e6


def _telemetry(folder: Path, duration_s: int) -> dict[str, Path]:
    rng, files = np.random.default_rng(1), {}

    def attitude(t: Floats) -> Rotation:
        return Rotation.from_rotvec(0.5 * np.sin(np.outer(t, [0.021, 0.034, 0.013])))

    def write(name: str, t: Floats, header: str, values: Floats) -> None:
        files[name], table = folder / f"{name}.csv", np.c_[t + _UNIX_START_S, values]
        formats = ["%.4f", *["%.12g"] * values.shape[1]]
        np.savetxt(files[name], table, formats, ",", header=f"unix_time_s,{header}", comments="")

    t = np.arange(1, 100 * duration_s) / 100
    rate = (attitude(t - 0.01).inv() * attitude(t)).as_rotvec() * 100
    rate = rate * [1.001, -0.999, 1.002] + 2e-5 + rng.normal(0, 3e-5, rate.shape)
    write("gyro", t, "wx_rad_s,wy_rad_s,wz_rad_s", rate[:, [1, 2, 0]])
    for name, late in ("st1", 0.02), ("st2", -0.03):
        t = np.arange(1, 10 * duration_s) / 10
        white, slow = rng.normal(size=(2, len(t), 3))
        errors = (white + lfilter([0.05], [1, -0.998], slow, axis=0)) * [3, 3, 20] * ARCSEC
        errors += (rng.random((len(t), 1)) < 0.01) * rng.normal(0, 0.05, errors.shape)
        q = attitude(t) * Rotation.from_quat(rng.normal(size=4)) * Rotation.from_rotvec(errors)
        write(name, t + late, "qx,qy,qz,qw", q.as_quat())
    return files
