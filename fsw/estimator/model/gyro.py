"""One gyro's recent samples in time order, and its rate at any time, in gaps too."""

import math
from typing import Final

from starloop.bus.batch import Floats
from starloop.fsw.estimator.model.dynamics import Reading
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array, Floats3, Floats9, Matrix, Record
from starloop.fsw.maths import linear as la
from starloop.fsw.maths.linear import Vec
from starloop.fsw.units import TIME_TOLERANCE_S

_TREND_S: Final = 0.25
# `steady` does not change while the readings are within this many σ of it.
_BACKLASH_SIGMAS: Final = 4.5


class Sample(Record):
    t: float
    dt: float
    start: float  # t − dt, or the end of the sample before if that is near
    rate: Floats3
    steady: Floats3
    slope: Floats3
    steady_slope: Floats3
    smooth: Floats3
    bend: Floats3  # the second difference of the rate
    scatter: float  # the noise variance that the last few dozen samples show
    trend: Floats3  # the angular acceleration over the last half second or so


class Track(Record):
    """A ring of samples. They are numbered from the first ever, and the oldest are overwritten."""

    samples: Array[Sample]
    # With redundant channels: a row for each sample, of what its rate leaves unexplained in each.
    residuals: Matrix
    parity: Matrix  # from the channels to those residuals
    cursor: int  # where the last search ended
    end: int
    mask: int
    mount: Floats9
    arw: float  # of the noisiest axis
    quantum: float
    saturation: float
    acceleration: float
    latency: float
    clock_sigma: float


@routine
def sample(track: Track, index: int) -> Sample:
    return track.samples[index & track.mask]


@routine
def oldest(track: Track) -> int:
    return max(track.end - track.mask, 0)


@routine
def seek(track: Track, t: float) -> int:
    """The number of the first sample that ends after t."""
    first = oldest(track)
    index = max(track.cursor, first)
    while index > first and sample(track, index - 1).t > t + TIME_TOLERANCE_S:
        index -= 1
    while index < track.end and sample(track, index).t <= t + TIME_TOLERANCE_S:
        index += 1
    track.cursor = index
    return index


@routine
def last_boundary(track: Track, t: float) -> float:
    """The end of the last sample that is complete at t."""
    index = seek(track, t)
    return sample(track, index - 1).t if index > oldest(track) else -math.inf


@routine
def insert(track: Track, t: float, dt: float, rate: Vec, channels: Floats) -> float:
    """Add a sample. Returns the time from which the motion has changed; inf for a duplicate."""
    index = seek(track, t)
    if index > oldest(track) and sample(track, index - 1).t >= t - TIME_TOLERANCE_S:
        return math.inf
    residuals, parity = track.residuals, track.parity
    for later in range(track.end, index, -1):
        track.samples[later & track.mask] = sample(track, later - 1)
        for i in range(residuals.shape[1]):
            residuals[later & track.mask, i] = residuals[(later - 1) & track.mask, i]
    for i in range(residuals.shape[1]):
        residuals[index & track.mask, i] = 0.0
        for j in range(residuals.shape[1]):
            residuals[index & track.mask, i] += parity[i, j] * channels[j] if parity[i, j] else 0.0
    new = sample(track, index)
    new.t, new.dt = t, dt
    la.put(new.rate, rate)
    track.end += 1
    for later in range(index, track.end):
        _derive(track, later)
    return new.start


@routine
def is_saturated(track: Track, rate: Vec) -> bool:
    return max(abs(rate[0]), abs(rate[1]), abs(rate[2])) >= track.saturation * (1 - 1e-9)


@routine
def covers(track: Track, index: int, t: float) -> bool:
    """Whether sample `index`, as found by `seek`, includes the time just after t."""
    return index < track.end and sample(track, index).start <= t + TIME_TOLERANCE_S


@routine
def read(track: Track, index: int, t: float, stop: float, reading: Reading) -> None:
    """The reading over a part of the interval of sample `index`."""
    now, reading.sample = sample(track, index), index
    off_centre = 0.5 * ((t - now.start) + (stop - now.t))
    la.put(reading.rate, la.add_scaled(la.vec(now.rate), la.vec(now.slope), off_centre))
    reading.scatter = _scatter(track, now)
    la.put(reading.steady, la.vec(now.steady))
    la.put(reading.slope, la.vec(now.slope))
    la.put(reading.steady_slope, la.vec(now.steady_slope))


@routine
def hold(track: Track, index: int, reading: Reading) -> None:
    """In a gap, the rate of the last sample is held."""
    last, reading.sample = sample(track, index), index
    la.put(reading.rate, la.vec(last.rate))
    la.put(reading.steady, la.vec(last.steady))
    la.put(reading.slope, la.ZERO)
    la.put(reading.steady_slope, la.ZERO)


@routine
def noise_variance(track: Track, dt: float) -> float:
    return track.arw**2 / dt + (track.quantum / dt) ** 2 / 6


@routine
def _derive(track: Track, index: int) -> None:
    """Fill in what a sample takes from the one before."""
    now, before = sample(track, index), sample(track, index - 1)
    now.start, now.scatter = now.t - now.dt, before.scatter if index > oldest(track) else 0.0
    if index <= oldest(track) or now.start - before.t >= 0.5 * now.dt:
        for axis in range(3):
            now.steady[axis] = now.smooth[axis] = now.rate[axis]
            now.slope[axis] = now.steady_slope[axis] = now.trend[axis] = now.bend[axis] = 0.0
        return
    now.start = before.t
    band = _BACKLASH_SIGMAS * math.sqrt(_scatter(track, now))
    per_s, share = 2.0 / (now.dt + before.dt), min(now.dt / _TREND_S, 1.0)
    for axis in range(3):
        rate = now.rate[axis]
        now.steady[axis] = min(max(before.steady[axis], rate - band), rate + band)
        now.slope[axis] = (rate - before.rate[axis]) * per_s
        now.steady_slope[axis] = (now.steady[axis] - before.steady[axis]) / (now.t - now.start)
        change = share * (rate - before.smooth[axis])
        now.smooth[axis] = before.smooth[axis] + change
        now.trend[axis] = before.trend[axis] + share * (change * per_s - before.trend[axis])
    bend = la.scale(la.sub(la.vec(now.slope), la.vec(before.slope)), now.dt)
    # Noise makes consecutive second differences anticorrelated, and motion does not. The limit
    # keeps a single step in the rate from counting as noise.
    most = 9 * max(now.scatter, noise_variance(track, now.dt))
    seen = min(max(-la.dot(bend, la.vec(before.bend)) / 12, -most), most)
    la.put(now.bend, bend)
    now.scatter = max(now.scatter + (seen - now.scatter) / 32, 0.0)


@routine
def _scatter(track: Track, now: Sample) -> float:
    """The variance of a sample: the scenario's, unless the samples show far more."""
    stated = noise_variance(track, now.dt)
    return now.scatter if now.scatter > 9 * stated else stated


@routine
def held_error(track: Track, last: Sample, held_s: float) -> Vec:
    """The attitude error, 1σ in body axes, after holding a sample's rate for so long."""
    span = max(last.dt, 2 * _TREND_S)
    trend_noise = 18 * noise_variance(track, span) / span**2  # (3σ)²
    trend = la.apply_transposed(la.mat(track.mount), la.vec(last.trend))
    lag2 = (0.5 * (held_s + last.dt)) ** 2
    common = noise_variance(track, last.dt) + track.acceleration**2 * lag2
    return (
        held_s * math.sqrt(common + max(trend[0] ** 2 - trend_noise, 0.0) * lag2),
        held_s * math.sqrt(common + max(trend[1] ** 2 - trend_noise, 0.0) * lag2),
        held_s * math.sqrt(common + max(trend[2] ** 2 - trend_noise, 0.0) * lag2),
    )
