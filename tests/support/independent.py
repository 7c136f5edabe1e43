"""A simulation that shares no code with the emulators, and hands its data over as CSV files.

Everything is in scipy's convention: a Rotation takes body vectors to inertial ones.
"""

from dataclasses import dataclass, field

import numpy as np
import tomli_w
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

ARCSEC = np.pi / 180 / 3600
ARW = 3e-6
GYRO_HZ = 10
MOUNTS = {
    "st1": Rotation.from_euler("XY", [50, 20], degrees=True),
    "st2": Rotation.from_euler("XY", [-40, 35], degrees=True),
    "st3": Rotation.from_euler("XY", [10, -65], degrees=True),
}
TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)


def slews(rng):
    """A slew of 100 s that peaks at 1.5°/s in every 300 s, each about another axis."""
    axes = Rotation.random(rng=rng).apply(np.eye(3)[np.arange(300) % 3] + 0.3)
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    peak, start = np.radians(1.5), Rotation.random(rng=rng)
    before = [start]
    for axis in axes:
        before.append(before[-1] * Rotation.from_rotvec(axis * peak * 50))
    before = Rotation.concatenate(before)

    def attitude(t):
        number = np.maximum(t // 300, 0).astype(int)
        s = np.clip(t - 300 * number - 100, 0, 100)
        angle = peak * (s / 2 - 100 / (4 * np.pi) * np.sin(2 * np.pi * s / 100))
        return before[number] * Rotation.from_rotvec(axes[number] * angle[:, None])

    return attitude


def nadir(rng):
    start = Rotation.random(rng=rng)
    return lambda t: start * Rotation.from_rotvec(np.outer(t, [0, -2 * np.pi / 5700, 0]))


def gauss_markov(rng, count, periods):
    """Three columns of unit variance, with a correlation time of so many samples."""
    kept = np.exp(-1 / periods)
    drive = rng.normal(size=(count, 3))
    drive[1:] *= np.sqrt(1 - kept**2)
    return lfilter([1], [1, -kept], drive, axis=0)


@dataclass
class Flight:
    """Tables by sensor, and the scenario that would describe them if nothing were wrong."""

    seed: int
    motion: object = slews
    duration_s: float = 1800
    tables: dict = field(default_factory=dict)

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)
        self.attitude = self.motion(self.rng)
        self.scenario = {"estimator": {"rate_hz": GYRO_HZ}, "sensors": {}, "data": {}}

    def times(self, rate_hz):
        return np.arange(1, self.duration_s * rate_hz + 1) / rate_hz

    def gyro(self, name="gyro", spoil=None, late_s=0.0, noise=1.0, channels=None, **keys):
        """`spoil(t, rates)` returns what it reads instead."""
        t, axes = self.times(GYRO_HZ), np.eye(3) if channels is None else channels
        turns = self.attitude(t - late_s - 1 / GYRO_HZ).inv() * self.attitude(t - late_s)
        rates = turns.as_rotvec() * GYRO_HZ @ axes.T
        rates += self.rng.normal(0, ARCSEC, len(axes))
        rates += self.rng.normal(0, 3e-9 / np.sqrt(GYRO_HZ), rates.shape).cumsum(axis=0)
        rates += self.rng.normal(0, noise * ARW * np.sqrt(GYRO_HZ), rates.shape)
        rates = spoil(t, rates) if spoil else rates
        columns = ["wx", "wy", "wz"] if channels is None else [f"w{k}" for k in range(len(axes))]
        rows = np.isfinite(rates[:, 0])
        self.tables[name] = [f"{column}_rad_s" for column in columns], t[rows], rates[rows]
        self.scenario["sensors"][name] = {"type": "gyro", "rate_hz": GYRO_HZ, **keys}
        if channels is not None:
            values = {"values": self.tables[name][0]}
            self.scenario["data"][name] = {"channel_axes": axes.tolist(), "columns": values}
        return self

    def tracker(self, name, error=None, late_s=0.0, noise=1.0, **keys):
        """`error(t, sigma)` returns rotation vectors about its own axes, on top of its noise."""
        rate_hz, sigma = (2, [15, 15, 60]) if self.motion is slews else (1, [2, 2, 12])
        t, radians = self.times(rate_hz), np.array(sigma) * ARCSEC
        q = self.attitude(t - late_s) * MOUNTS[name]
        if error:
            q = q * Rotation.from_rotvec(error(t, radians) + np.zeros((len(t), 3)))
        q = q * Rotation.from_rotvec(self.rng.normal(0, noise * radians, (len(t), 3)))
        self.tables[name] = ["qx", "qy", "qz", "qw"], t, q.as_quat()
        self.scenario["sensors"][name] = {
            "type": "tracker",
            "rate_hz": rate_hz,
            "mount": MOUNTS[name].as_quat().tolist(),
            "attitude_sigma_arcsec": sigma,
            **keys,
        }
        self.scenario["data"][name] = {"quaternion_direction": "inertial_to_sensor"}
        return self

    def estimator(self, **keys):
        self.scenario["estimator"] |= keys
        return self

    def write(self, folder):
        """The scenario's path, and each sensor's."""
        paths = {name: folder / f"{name}.csv" for name in self.tables}
        for name, (columns, t, values) in self.tables.items():
            header = ",".join(["time_s", *columns])
            np.savetxt(
                paths[name], np.column_stack([t, values]), "%.15g", ",", "\n", header, "", ""
            )
        (folder / "flight.toml").write_text(tomli_w.dumps(self.scenario))
        return folder / "flight.toml", paths
