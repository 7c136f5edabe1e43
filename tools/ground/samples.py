"""What each kind of sensor measured, as arrays in SI units, and its measurement model.

Rotations are matrices here: an attitude takes body components to inertial ones, and a mount takes
sensor components to body ones. A small attitude error ξ and a misalignment θ enter every
measurement as ξ − θ (Shuster 1990, eq. 65).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Final, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError
from starloop.bus.messages import Measures
from starloop.fsw.devices.sensor import Prior

Rows = NDArray[Any] | slice
Mask = NDArray[np.bool_]

# Rows and columns of the gyro matrix, in the scenario's order: xy, xz, yz, yx, zx, zy.
OFF_DIAGONAL: Final = ([0, 0, 1, 1, 2, 2], [1, 2, 2, 0, 0, 1])


def _identity() -> Floats:
    return np.array([0.0, 0.0, 0.0, 1.0])


def _zeros() -> Floats:
    return np.zeros(3)


def _prior(mean: Floats | float, sigma: Floats | float, walk: Floats | float = 0.0) -> Prior:
    ones = np.ones(max(np.size(mean), 3))
    return Prior(tuple(ones * mean), tuple(ones * sigma), None, 1.0, tuple(ones * walk))


class Residuals(NamedTuple):
    """Observed minus predicted (N, 3) and its derivative by ξ (N, 3, 3), both in units of σ."""

    value: Floats
    by_attitude: Floats


@dataclass(frozen=True, kw_only=True)
class _Timed:
    clock_offset_sigma: float = 0.0
    """The 1σ of an offset of all of `t`."""
    priors: Mapping[str, Prior] = field(default_factory=dict)
    """Errors by the name of their block of states, beside or in place of the other fields."""

    def errors_by_block(self) -> dict[str, Prior]:
        """What the filter is told of the sensor's errors, as `Sensor.errors` gives it."""
        return self._named_errors() | dict(self.priors)

    def prior_sigma(self, block: str) -> Floats:
        prior = self.errors_by_block().get(block) or _prior(0.0, 0.0)
        return np.multiply(prior.sigma, prior.unit)

    def with_sigmas(self, sigmas: Mapping[str, Floats | float]) -> Self:
        """With other sigmas for some blocks, which then no longer follow the other fields."""
        known, priors = self.errors_by_block(), dict(self.priors)
        for block, sigma in sigmas.items():
            prior = known.get(block) or _prior(0.0, 0.0)
            priors[block] = replace(
                prior, sigma=tuple(np.ones(len(prior.mean)) * sigma / prior.unit)
            )
        return replace(self, priors=priors)

    def _named_errors(self) -> dict[str, Prior]:
        return {"clock_offset": Prior((0.0,), (self.clock_offset_sigma,), None, 1.0)}


@dataclass(frozen=True, kw_only=True)
class _Aiding(_Timed):
    correlated: Sequence[tuple[Floats | float, float]] = ()
    """The σ about each axis and the correlation time of Gauss-Markov errors."""

    def length(self) -> float:
        """What turns the sensor's angles into its own unit."""
        return 1.0


@dataclass(frozen=True)
class Attitudes(_Aiding):
    """A tracker's quaternions `q` (N, 4), with covariance `cov` in sensor axes, one or N of it."""

    t: Floats
    q: Floats
    cov: Floats
    mount: Floats = field(default_factory=_identity)
    dof: ClassVar[int] = 3
    measures: ClassVar[Measures] = "attitude"

    def take(self, rows: Rows, blur: Floats | float = 0.0) -> Self:
        """Some samples, with the variance `blur` (rad²) added about every axis."""
        cov = np.broadcast_to(self.cov, (len(self.t), 3, 3))[rows]
        cov = cov + np.reshape(blur, (-1, 1, 1)) * np.eye(3)
        return replace(self, t=self.t[rows], q=self.q[rows], cov=cov)

    def white(self) -> Floats:
        """The usual white noise about each axis, in radians."""
        return np.sqrt(np.median(np.reshape(self.cov, (-1, 9))[:, ::4], axis=0))

    def directions(self) -> tuple[Floats, Floats]:
        """The boresight, in sensor axes and in inertial axes."""
        return np.tile([0.0, 0.0, 1.0], (len(self.t), 1)), matrix(self.q)[:, :, 2]

    def information(self) -> Floats:
        """Each sample's Fisher information on the attitude, in sensor axes."""
        return np.broadcast_to(np.linalg.inv(self.cov), (len(self.t), 3, 3))

    def profile(self) -> Floats:
        """Each sample's attitude profile matrix, for Wahba's problem of the sensor's axes."""
        weight = 1.5 / np.trace(self.cov, axis1=-2, axis2=-1)
        return np.reshape(weight, (-1, 1, 1)) * matrix(self.q)

    def residuals(self, attitude: Floats, mount: Floats) -> Residuals:
        whiten = np.linalg.inv(np.linalg.cholesky(self.cov))
        value = rotation_vector((attitude @ mount).mT @ matrix(self.q))
        return Residuals(apply(whiten, value), np.broadcast_to(whiten @ mount.T, attitude.shape))


@dataclass(frozen=True)
class Directions(_Aiding):
    """Unit vectors `obs` (N, 3) in sensor axes and `ref` in inertial axes; `sigma` is per axis."""

    t: Floats
    obs: Floats
    ref: Floats
    sigma: Floats | float
    mount: Floats = field(default_factory=_identity)
    dof: ClassVar[int] = 2
    measures: ClassVar[Measures] = "direction"

    def take(self, rows: Rows, blur: Floats | float = 0.0) -> Self:
        variance = np.broadcast_to(self.sigma, self.t.shape)[rows] ** 2
        sigma = np.sqrt(variance + blur * np.sum(self.ref[rows] ** 2, axis=1))
        return replace(self, t=self.t[rows], obs=self.obs[rows], ref=self.ref[rows], sigma=sigma)

    def white(self) -> Floats:
        return np.full(3, np.median(self.sigma) / self.length())

    def corrected(self) -> Floats:
        """`obs` without the sensor's known errors."""
        return self.obs

    def directions(self) -> tuple[Floats, Floats]:
        return self.corrected(), self.ref

    def information(self) -> Floats:
        """Shuster and Pitone, eq. 110."""
        root = cross_matrix(self.corrected() / self._sigma)
        return root.mT @ root

    def profile(self) -> Floats:
        return self.ref[:, :, None] * (self.corrected() / self._sigma**2)[:, None, :]

    def predict(self, attitude: Floats, mount: Floats) -> Floats:
        return apply((attitude @ mount).mT, self.ref)

    def residuals(self, attitude: Floats, mount: Floats) -> Residuals:
        predicted = self.predict(attitude, mount)
        # The chord, unlike its tangent part, does not vanish for a direction that is reversed.
        value = (self.obs - predicted) / self._sigma
        return Residuals(value, cross_matrix(predicted / self._sigma) @ mount.T)

    @property
    def _sigma(self) -> Floats:
        return np.reshape(self.sigma, (-1, 1))


@dataclass(frozen=True)
class Fields(Directions):
    """A magnetometer, in tesla: `obs = (1 + scale) * field + bias` (Shuster 1990, eq. 118).

    A bias or a scale factor is estimated if it has a sigma.
    """

    bias: Floats = field(default_factory=_zeros)
    bias_sigma: Floats = field(default_factory=_zeros)
    scale: Floats = field(default_factory=_zeros)
    scale_sigma: Floats = field(default_factory=_zeros)
    dof: ClassVar[int] = 3
    measures: ClassVar[Measures] = "vector"

    def length(self) -> float:
        return float(np.median(np.linalg.norm(self.ref, axis=1)))

    def corrected(self) -> Floats:
        return (self.obs - self.bias) / (1 + self.scale)

    def residuals(self, attitude: Floats, mount: Floats) -> Residuals:
        predicted, gain = self.predict(attitude, mount), 1 + self.scale
        value = (self.obs - gain * predicted - self.bias) / self._sigma
        return Residuals(value, gain[:, None] * cross_matrix(predicted / self._sigma) @ mount.T)

    def by_errors(self, attitude: Floats, mount: Floats) -> Floats:
        """The derivative (N, 3, 6) by the bias and the scale, each in units of its sigma."""
        by_scale = self.predict(attitude, mount) * self.scale_sigma / self._sigma
        by_bias = np.broadcast_to(self.bias_sigma / self._sigma, by_scale.shape)
        return np.concatenate([part[:, :, None] * np.eye(3) for part in (by_bias, by_scale)], 2)

    def _named_errors(self) -> dict[str, Prior]:
        return super()._named_errors() | {
            "bias": _prior(self.bias, self.bias_sigma),
            "scale": _prior(self.scale, self.scale_sigma),
        }


@dataclass(frozen=True)
class Cosines(_Aiding):
    """The `cosine` (N,) between a sensor's +z axis and `ref` (N, 3), in inertial axes."""

    t: Floats
    cosine: Floats
    ref: Floats
    sigma: Floats | float
    mount: Floats = field(default_factory=_identity)
    dof: ClassVar[int] = 1
    measures: ClassVar[Measures] = "cosine"

    def take(self, rows: Rows, blur: Floats | float = 0.0) -> Self:
        sigma = np.sqrt(np.broadcast_to(self.sigma, self.t.shape)[rows] ** 2 + blur)
        cosine, ref = self.cosine[rows], self.ref[rows]
        return replace(self, t=self.t[rows], cosine=cosine, ref=ref, sigma=sigma)

    def white(self) -> Floats:
        return np.full(3, np.median(self.sigma))


@dataclass(frozen=True)
class Rates(_Timed):
    """A gyro's mean `rate` (N, 3) over the `dt` that ends at `t`, in its own axes.

    `rate = (I + errors) ω + bias` (Shuster 1990, eq. 119). An element of `errors` is estimated if
    it has a sigma. `arw` and `rrw` are the angle and rate random walks of each axis, and
    `errors_walk` that of `errors`, which only the smoother follows. `quantum` is the angle of a
    count.
    """

    t: Floats
    dt: Floats | float
    rate: Floats
    arw: Floats | float
    rrw: Floats | float
    bias_sigma: Floats | float
    bias: Floats = field(default_factory=_zeros)
    errors: Floats = field(default_factory=lambda: np.zeros((3, 3)))
    errors_sigma: Floats = field(default_factory=lambda: np.zeros((3, 3)))
    errors_walk: Floats = field(default_factory=lambda: np.zeros((3, 3)))
    mount: Floats = field(default_factory=_identity)
    quantum: float = 0.0
    steady_s: float = 0.0
    """The smoother's Jacobians take the mean rate over at least this long, to keep noise out."""
    correlated: Sequence[tuple[Floats | float, float]] = ()
    """Bias instability: the σ and the correlation time of each Gauss-Markov part of the bias."""
    measures: ClassVar[Measures] = "rate"

    @property
    def bias_walk_bound(self) -> Floats:
        """The density of a random walk that is at no frequency below the bias's own wander."""
        terms = (2 * np.square(sigma) / tau for sigma, tau in self.correlated)
        return sum(terms, np.ones(3) * np.square(self.rrw))

    def take(self, rows: Rows) -> Self:
        dt = np.broadcast_to(self.dt, self.t.shape)[rows]
        return replace(self, t=self.t[rows], dt=dt, rate=self.rate[rows])

    def _named_errors(self) -> dict[str, Prior]:
        matrices = self.errors, self.errors_sigma, self.errors_walk
        return super()._named_errors() | {
            "bias": _prior(self.bias, self.bias_sigma, self.rrw),
            "scale": _prior(*(np.diag(matrix) for matrix in matrices)),
            "misalignment": _prior(*(matrix[OFF_DIAGONAL] for matrix in matrices)),
        }


Samples = Attitudes | Directions
# Only the smoother can use cosines.
Aiding = Samples | Cosines


def check_samples(name: str, samples: Aiding | Rates) -> None:
    """Raise InputError, naming the array, unless a caller's samples are fit for use."""
    n = np.size(samples.t)
    per_axis = [(), (3,)]
    shapes: dict[str, list[Any]] = {
        "t": [(n,)], "dt": [(), (n,)], "sigma": [(), (n,)], "q": [(n, 4)], "obs": [(n, 3)],
        "ref": [(n, 3)], "rate": [(n, 3)], "cov": [(3, 3), (n, 3, 3)], "mount": [(4,)],
        "errors": [(3, 3)], "errors_sigma": [(3, 3)], "errors_walk": [(3, 3)],
        "cosine": [(n,)], "clock_offset_sigma": [()], "quantum": [()], "correlated tau": [()],
    }  # fmt: skip
    values = [
        (key, value) for key, value in vars(samples).items() if key not in ("correlated", "priors")
    ]
    for term in getattr(samples, "correlated", ()):
        if not isinstance(term, Sequence) or len(term) != 2:
            raise InputError(f"{name}: correlated must be a list of pairs of a sigma and a tau")
        values += zip(("correlated sigma", "correlated tau"), term, strict=True)
    for key, value in values:
        allowed = shapes.get(key, per_axis)
        if np.shape(value) not in allowed:
            raise InputError(f"{name}: {key} has shape {np.shape(value)}, not {allowed[-1]}")
        if not np.isfinite(value).all():
            raise InputError(f"{name}: {key} is not finite")
        if key in ("dt", "sigma", "correlated tau") and np.any(value <= 0):
            raise InputError(f"{name}: {key} must be positive")
        if key in ("q", "mount", "obs", "ref") and not np.linalg.norm(value, axis=-1).all():
            raise InputError(f"{name}: {key} has zero length")
    if np.any(np.diff(samples.t) <= 0):
        raise InputError(f"{name}: t must increase")
    if isinstance(samples, Attitudes):
        try:
            np.linalg.cholesky(samples.cov)
        except np.linalg.LinAlgError:
            raise InputError(f"{name}: cov must be positive definite") from None
    if type(samples) is Directions:
        lengths = np.linalg.norm([samples.obs, samples.ref], axis=2)
        if np.any(np.abs(lengths - 1) > 0.1 * samples.sigma):
            raise InputError(f"{name}: obs and ref must be unit vectors")


def sample_period(t: Floats, lone: float = 1.0) -> float:
    """The usual time between samples, or `lone` if there is only one."""
    return float(np.median(np.diff(t))) if len(t) > 1 else lone


def norms(vectors: Floats) -> Floats:
    lengths: Floats = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    return lengths


def unit(vectors: Floats) -> Floats:
    scaled: Floats = vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
    return scaled


def matrix(q: Floats) -> Floats:
    matrices: Floats = Rotation.from_quat(np.array(q, dtype=float)).as_matrix()
    return matrices


def quaternion(rotation: Floats) -> Floats:
    q: Floats = Rotation.from_matrix(rotation).as_quat(canonical=True)
    return q


def turn(vectors: Floats) -> Floats:
    """The matrices of rotation vectors."""
    matrices: Floats = Rotation.from_rotvec(np.array(vectors, dtype=float)).as_matrix()
    return matrices


def rotation_vector(matrices: Floats) -> Floats:
    vectors: Floats = Rotation.from_matrix(matrices).as_rotvec()
    return vectors


def between(a: Floats, b: Floats) -> Floats:
    """The quaternions of the turns from `a` to `b`, in the axes of `a`, with w ≥ 0."""
    vector = a[..., 3:] * b[..., :3] - b[..., 3:] * a[..., :3]
    vector -= a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]]
    scalar = np.sum(a * b, axis=-1, keepdims=True)
    turns: Floats = np.concatenate([vector, scalar], axis=-1) * np.where(scalar < 0, -1, 1)
    return turns


def turns_between(a: Floats, b: Floats) -> Floats:
    """The same turns as rotation vectors."""
    q = between(a, b)
    sine = np.linalg.norm(q[..., :3], axis=-1, keepdims=True)
    vectors: Floats = q[..., :3] * 2 * np.arctan2(sine, q[..., 3:]) / np.maximum(sine, 1e-300)
    return vectors


def apply(matrices: Floats, vectors: Floats) -> Floats:
    products: Floats = np.einsum("...ij,...j->...i", matrices, vectors)
    return products


def cross_matrix(vectors: Floats) -> Floats:
    matrices: Floats = np.cross(np.eye(3), vectors[..., None, :])
    return matrices


def best_attitudes(profiles: Floats) -> Floats:
    """Wahba's problem by SVD, which unlike QUEST gives a solution for parallel directions too."""
    left, _, right = np.linalg.svd(profiles)
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    attitudes: Floats = left @ right
    return attitudes
