"""A first attitude from cosines and other samples, for which there is no closed form."""

from collections.abc import Sequence
from typing import Final

import numpy as np
from scipy.spatial.transform import Rotation

from starloop.bus.batch import Floats
from starloop.tools.ground.samples import Cosines, best_attitudes, turn, unit

_ITERATIONS: Final = 30
_LONGEST_STEP: Final = 0.5
# The attitude is ambiguous if another lies this many σ away, with at most this much more χ².
_DISTINCT_SIGMAS: Final = 10.0
_AMBIGUOUS_CHI2: Final = 25.0


def attitude_with_cosines(
    profile: Floats, cosines: Sequence[tuple[Cosines, Floats]]
) -> tuple[Floats, float, bool]:
    """The best attitude, the information on its weakest axis, and whether it is unique.

    `profile` is that of the other samples, and with each sensor's cosines come its axes (N, 3) in
    the frame whose attitude is sought. Gauss-Newton steps start from 60 evenly spread attitudes.
    """
    sigma = np.concatenate([np.broadcast_to(one.sigma, one.t.shape) for one, _ in cosines])
    seen = np.concatenate([one.cosine for one, _ in cosines]) / sigma
    ref = unit(np.concatenate([one.ref for one, _ in cosines]))
    axes = np.concatenate([own for _, own in cosines]) / sigma[:, None]
    wahba = best_attitudes(profile)
    known = np.trace(wahba.T @ profile) * np.eye(3) - wahba.T @ profile
    attitudes = wahba @ Rotation.create_group("I").as_matrix()
    for _ in range(_ITERATIONS):
        in_body, own = ref @ attitudes, attitudes.mT @ profile
        residuals, jacobian = seen - np.sum(in_body * axes, axis=2), np.cross(axes, in_body)
        information = known + jacobian.mT @ jacobian
        gradient = (own - own.mT)[:, [2, 0, 1], [1, 2, 0]] + np.sum(
            jacobian.mT * residuals[:, None], 2
        )
        step = np.linalg.solve(information + np.eye(3), gradient[:, :, None])[:, :, 0]
        lengths = np.linalg.norm(step, axis=1, keepdims=True)
        attitudes = attitudes @ turn(step / np.maximum(lengths / _LONGEST_STEP, 1))
    chi2 = np.sum(residuals**2, axis=1) - 2 * np.trace(own, axis1=1, axis2=2)
    best = int(np.argmin(chi2))
    weakest = float(np.linalg.eigvalsh(information[best])[0])
    apart = Rotation.from_matrix(attitudes[best].T @ attitudes).magnitude()
    others = (apart**2 * weakest > _DISTINCT_SIGMAS**2) & (chi2 < chi2[best] + _AMBIGUOUS_CHI2)
    return attitudes[best], weakest, not others.any()
