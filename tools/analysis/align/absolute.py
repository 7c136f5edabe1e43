"""From relative to absolute misalignments (Shuster and Pitone 1991). Any one unit of angle serves.

Relative misalignments ψᵢ = θᵢ − θ₁ are arrays (n − 1, 3), absolute ones (n, 3), and covariances
are of those arrays flattened.
"""

from dataclasses import dataclass
from typing import Final

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh
from scipy.optimize import minimize_scalar

from starloop.bus.batch import Floats

# An eigenmisalignment is unobservable if the data gives less than this share of what is known.
_OBSERVABLE_SHARE: Final = 0.1


@dataclass(frozen=True)
class LaunchShock:
    """√q, the 1σ of each sensor's misalignment per axis, by two estimators with their own 1σ."""

    likelihood: float
    likelihood_sigma: float
    closed_form: float
    closed_form_sigma: float


@dataclass(frozen=True)
class Eigenmisalignments:
    """Uncorrelated combinations, the rows of `axes`, from the least known to the best."""

    values: Floats
    sigmas: Floats
    axes: Floats
    observable: NDArray[np.bool_]


def differences(sensors: int) -> Floats:
    """F of eq. 1, which takes absolute misalignments to relative ones."""
    by_sensor = np.hstack([-np.ones((sensors - 1, 1)), np.eye(sensors - 1)])
    return np.asarray(np.kron(by_sensor, np.eye(3)))


def pseudo_inverse(relative: Floats) -> Floats:
    """The shortest absolute misalignments that have these relative ones (eq. 58)."""
    naive = np.vstack([np.zeros(3), relative])
    shortest: Floats = naive - naive.mean(axis=0)
    return shortest


def launch_shock(relative: Floats, cov: Floats, prelaunch_sigma: float = 0.0) -> LaunchShock:
    """The level of launch shock by the likelihood (eqs. 25, 27) and in closed form (eqs. 32, 33).

    `cov` is that of the prior-free `relative`; `prelaunch_sigma` is the paper's σp.
    """
    f = differences(len(relative) + 1)
    # In these axes the terms of eq. 23 are all diagonal, and that of the shock is q I.
    floors, axes = eigh(cov, f @ f.T)
    floors = floors + prelaunch_sigma**2
    squares = (axes.T @ relative.ravel()) ** 2

    def cost(log_q: float) -> float:
        total = floors + np.exp(log_q)
        return float(np.sum(squares / total + np.log(total)))

    # Sensors of very unequal precision can give several minima, so a grid picks the lowest.
    grid = np.linspace(np.log(floors.min()) - 12, np.log(squares.max() + floors.max()) + 1, 200)
    best = int(np.argmin([cost(log_q) for log_q in grid]))
    q = 0.0
    if best:
        found = minimize_scalar(cost, bounds=grid[[best - 1, best + 1]], options={"xatol": 1e-9})
        q = float(np.exp(found.x))
    q_sigma = float(np.sum((floors + q) ** -2.0) / 2) ** -0.5
    closed = float(np.sqrt(squares.mean()))
    # To first order the 1σ of √q is σq / 2√q, which has no meaning once σq exceeds q.
    root_sigma = q_sigma / 2 / max(q, q_sigma / 4) ** 0.5
    return LaunchShock(q**0.5, root_sigma, closed, closed / (2 * relative.size) ** 0.5)


def prior_covariance(
    stated_sigmas: Floats, relative: Floats, cov: Floats, prelaunch_sigma: float = 0.0
) -> Floats:
    """The covariance of the absolute misalignments before the data (eqs. 7, 11, 35).

    Sensors whose row of `stated_sigmas` is zero share the level of launch shock that they show
    among themselves. If there is only one, it defines the body axes.
    """
    count = len(stated_sigmas)
    variances = stated_sigmas**2
    unstated = np.flatnonzero(~stated_sigmas.any(axis=1))
    if len(unstated) > 1:
        among = differences(len(unstated)) @ np.kron(np.eye(count)[unstated, 1:], np.eye(3))
        theirs = (among @ relative.ravel()).reshape(-1, 3)
        shock = launch_shock(theirs, among @ cov @ among.T, prelaunch_sigma)
        # A level too small to detect is not known to be zero.
        variances[unstated] = max(shock.likelihood, 2 * shock.likelihood_sigma) ** 2
    prelaunch = prelaunch_sigma**2 * np.kron(np.eye(count) + 1, np.eye(3))
    return np.diag(variances.ravel()) + prelaunch


def posterior(prior: Floats, information: Floats, gradient: Floats) -> tuple[Floats, Floats]:
    """Mean and covariance by eqs. 9 and 10, in a form that lets the prior be singular."""
    variances, axes = np.linalg.eigh(prior)
    root = axes * np.sqrt(np.maximum(variances, 0))
    cov = root @ np.linalg.solve(np.eye(len(prior)) + root.T @ information @ root, root.T)
    return cov @ gradient, (cov + cov.T) / 2


def eigenmisalignments(absolute: Floats, cov: Floats, prior: Floats) -> Eigenmisalignments:
    """Eqs. 117 and 118."""
    variances, columns = np.linalg.eigh(cov)
    variances, axes = np.maximum(variances[::-1], 0), columns.T[::-1]
    axes = axes * np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])[:, None]
    from_prior = variances * np.einsum("ij,jk,ik->i", axes, np.linalg.pinv(prior), axes)
    held = np.einsum("ij,jk,ik->i", axes, prior, axes) <= 1e-12 * np.trace(prior)
    observable = (1 - from_prior > _OBSERVABLE_SHARE) & ~held
    return Eigenmisalignments(axes @ absolute.ravel(), np.sqrt(variances), axes, observable)


def attitude_covariances(informations: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """The two terms of eq. 113 for each frame: from sensor noise, and from alignment errors.

    `informations` (frames, n, 3, 3) are the sensors' Fisher matrices in body axes.
    """
    noise = np.linalg.inv(informations.sum(axis=1))
    gains = np.concatenate(list((noise[:, None] @ informations).swapaxes(0, 1)), axis=2)
    return noise, gains @ cov @ gains.mT
