"""Telemetry files of a spacecraft with random mounts and errors, from no code of Starloop's."""

from dataclasses import dataclass, field
from itertools import permutations

import erfa
import numpy as np
import ppigrf
from scipy.spatial.transform import Rotation
from skyfield.api import EarthSatellite, load
from skyfield.framelib import itrs

ARCSEC = np.pi / 648_000
ORBIT_RATE = 1.07e-3
START = np.datetime64("2025-06-01T00:00:00", "us")
TLE = [
    "1 99999U 25001A   25151.50000000  .00000000  00000-0  00000-0 0  9992",
    "2 99999  97.6000  80.0000 0010000  30.0000 200.0000 15.05000000    15",
]


def along_orbit(t):
    """The Sun's direction, whether it is seen, and the field in nT, on the orbit of `TLE`."""
    times = load.timescale().utc(2025, 6, 1, 0, 0, t)
    at, to_earth = EarthSatellite(*TLE).at(times), itrs.rotation_at(times).transpose(2, 0, 1)
    sun = -erfa.epv00(times.whole, times.tt_fraction)[0]["p"]
    sun /= np.linalg.norm(sun, axis=1, keepdims=True)
    place = at.position.km.T
    lit = (np.sum(place * sun, 1) > 0) | (np.linalg.norm(np.cross(place, sun), axis=1) > 6378)
    radius, (x, y, z) = at.distance().km, at.frame_xyz(itrs).km
    theta, phi = np.arccos(z / radius), np.arctan2(y, x)
    up, south, east = ppigrf.igrf_gc(radius, np.degrees(theta), np.degrees(phi), START.item())
    local = Rotation.from_euler("ZY", np.c_[phi, theta]).apply(np.c_[south[0], east[0], up[0]])
    return sun, lit, np.einsum("nji,nj->ni", to_earth, local)


def slews(rng, duration, peak_deg_per_s=1.5, every=100.0):
    """Rest, then a smooth turn about a new axis, again and again."""
    count, length = int(duration / every) + 2, 0.6 * every
    axes = Rotation.random(count, rng).apply([0, 0, 1])
    turns = axes * (np.radians(peak_deg_per_s) * length / 2 * rng.uniform(0.5, 1, (count, 1)))
    starts = [Rotation.random(None, rng)]
    for turn in turns:
        starts.append(starts[-1] * Rotation.from_rotvec(turn))
    starts = Rotation.concatenate(starts)

    def attitude(t):
        k = np.clip(t // every, 0, count - 1).astype(int)
        u = np.clip((t - k * every - 0.2 * every) / length, 0, 1)
        share = u - np.sin(2 * np.pi * u) / (2 * np.pi)
        return starts[k] * Rotation.from_rotvec(turns[k] * share[:, None])

    return attitude


def swaying(rng, duration, amplitude_deg=10.0, period=80.0):
    start, phases = Rotation.random(None, rng), rng.uniform(0, 6, 3)
    rates = 2 * np.pi / period * rng.uniform(0.5, 1.5, 3)
    return lambda t: (
        start
        * Rotation.from_rotvec(np.radians(amplitude_deg) * np.sin(np.outer(t, rates) + phases))
    )


def nadir(rng, duration, rate=ORBIT_RATE):
    start = Rotation.random(None, rng)
    return lambda t: start * Rotation.from_rotvec(np.outer(t, [0, -rate, 0]))


def still(rng, duration):
    return nadir(rng, duration, 0.0)


def signed_permutation(rng):
    return np.eye(3)[list(list(permutations(range(3)))[rng.integers(6)])] * rng.choice([-1, 1], 3)


@dataclass
class Spacecraft:
    """Each method writes one sensor's file, and notes its true values under its name.

    If it is `in_orbit`, the files have no reference vectors.
    """

    folder: object
    seed: int
    duration: float = 600.0
    motion: object = slews
    in_orbit: bool = False
    files: dict = field(default_factory=dict)
    true: dict = field(default_factory=dict)

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)
        self.attitude = self.motion(self.rng, self.duration)

    def truth(self, rate_hz=2.0):
        t = np.arange(0, self.duration, 1 / rate_hz)
        self._write("truth", t, "qx,qy,qz,qw", self.attitude(t).as_quat())

    def gyro(
        self, name="gyro", rate_hz=10.0, arw=3e-6, rrw=3e-9, axes=None, offset=0.0,
        bias=2e-5, scale=1e-3, spikes=0.0, gaps=(),
    ):  # fmt: skip
        """It reads `matrix @ rate + bias`."""
        rng, dt = self.rng, 1 / rate_hz
        t, parts = np.arange(1, self.duration * rate_hz) * dt, max(int(dt / 0.1), 1)
        edges = [self.attitude(t - dt + dt * k / parts) for k in range(parts + 1)]
        rate = sum((edges[k].inv() * edges[k + 1]).as_rotvec() for k in range(parts)) / dt
        axes = signed_permutation(rng) if axes is None else axes
        matrix = (np.eye(3) + np.diag(rng.normal(0, scale, 3))) @ axes
        start = rng.normal(0, bias, 3)
        drift = start + np.cumsum(rng.normal(size=rate.shape) * rrw * dt**0.5, axis=0)
        rate = rate @ matrix.T + drift + rng.normal(size=rate.shape) * arw / dt**0.5
        rate += (rng.random((len(t), 1)) < spikes) * rng.normal(0, 0.1, rate.shape)
        self.true[name] = {"matrix": matrix, "bias": start, "arw": arw, "rrw": rrw}
        self.true[name] |= {"offset": offset, "axes": axes}
        self._write(name, t + offset, "wx_rad_s,wy_rad_s,wz_rad_s", rate, gaps)

    def tracker(
        self, name, rate_hz=2.0, sigma=(15, 15, 60), offset=None, outliers=0.01, correlated=None,
        gaps=(), mount=None, header="qx,qy,qz,qw", rewrite=lambda q: q, bursts=(),
    ):  # fmt: skip
        rng = self.rng
        t, mount, offset = self._place(name, rate_hz, mount, offset)
        errors = rng.normal(size=(len(t), 3)) * sigma * ARCSEC
        if correlated:
            size, kept = np.multiply(correlated[0], ARCSEC), np.exp(-1 / rate_hz / correlated[1])
            slow = rng.normal(size=3) * size
            for row in errors:
                slow = kept * slow + rng.normal(size=3) * size * (1 - kept**2) ** 0.5
                row += slow
        errors += (rng.random((len(t), 1)) < outliers) * rng.normal(0, 0.05, errors.shape)
        for start, end in bursts:
            errors[(t > start) & (t < end)] += rng.normal(0, 0.05, 3)
        q = (self.attitude(t) * mount * Rotation.from_rotvec(errors)).as_quat()
        self.true[name] |= {"sigma": np.array(sigma, float), "correlated": correlated}
        self._write(name, t + offset, header, rewrite(q), gaps)

    def sun(self, name="sun", rate_hz=1.0, sigma=600.0, offset=0.0, gaps=(), outliers=0.01):
        t, mount, offset = self._place(name, rate_hz, None, offset)
        ref = np.tile([0.6, 0.64, 0.48], (len(t), 1))
        if self.in_orbit:
            ref, lit, _ = along_orbit(t)
            t, ref = t[lit], ref[lit]
        obs = (self.attitude(t) * mount).inv().apply(ref)
        obs += self.rng.normal(0, sigma * ARCSEC, obs.shape)
        obs += (self.rng.random((len(t), 1)) < outliers) * self.rng.normal(0, 0.3, obs.shape)
        obs /= np.linalg.norm(obs, axis=1, keepdims=True)
        self.true[name]["sigma"] = sigma
        self._write_vectors(name, t + offset, "sx,sy,sz", obs, "ref_x,ref_y,ref_z", ref, gaps)

    def mag(self, name="mag", rate_hz=1.0, sigma=80.0, offset=0.0, bias=3000.0, scale=0.02):
        """A dipole's field along a polar orbit, in nT."""
        t, mount, offset = self._place(name, rate_hz, None, offset)
        u = ORBIT_RATE * t + 0.4
        up = np.c_[np.cos(u), 0.3 * np.sin(u), 0.954 * np.sin(u)]
        ref = along_orbit(t)[2] if self.in_orbit else 24_000 * ([0, 0, 1] - 3 * up[:, 2:] * up)
        bias, scale = self.rng.normal(0, bias, 3), self.rng.normal(0, scale, 3)
        obs = (self.attitude(t) * mount).inv().apply(ref) * (1 + scale) + bias
        obs += self.rng.normal(0, sigma, obs.shape)
        self.true[name] |= {"sigma": sigma, "bias": bias, "scale": scale}
        names = "bx_nT,by_nT,bz_nT", "ref_x_nT,ref_y_nT,ref_z_nT"
        self._write_vectors(name, t + offset, names[0], obs, names[1], ref)

    def _write_vectors(self, name, t, header, obs, ref_header, ref, gaps=()):
        if not self.in_orbit:
            header, obs = f"{header},{ref_header}", np.c_[obs, ref]
        self._write(name, t, header, obs, gaps)

    def _place(self, name, rate_hz, mount, offset):
        t = np.arange(self.rng.uniform(0.1, 0.6), self.duration - 0.2, 1 / rate_hz)
        mount = Rotation.random(None, self.rng) if mount is None else mount
        offset = self.rng.uniform(-0.05, 0.05) if offset is None else offset
        self.true[name] = {"mount": mount, "offset": offset}
        return t, mount, offset

    def _write(self, name, t, header, values, gaps=()):
        kept = np.ones(len(t), bool)
        for start, end in gaps:
            kept &= (t < start) | (t > end)
        stamps = np.datetime_as_string(START + np.round(t[kept] * 1e6).astype("m8[us]"))
        row = "%sZ" + ",%.13g" * values.shape[1]
        lines = [row % (s, *v) for s, v in zip(stamps, values[kept].tolist(), strict=True)]
        self.files[name] = self.folder / f"{name}.csv"
        self.files[name].write_text("\n".join([f"time,{header}", *lines, ""]))
