"""The attitude-independent batch estimator (Shuster 1990, eqs. 29 to 43).

The paper removes the attitude by taking cosines between pairs of directions, and then has to
reduce the pairs to 2n − 3 and to carry their correlations. Here each frame's attitude is
eliminated from its normal equations. That leaves the same equations, and also serves quaternions,
any set of sensors in a frame, and coplanar directions, where cosines lose a measurement.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.tools.analysis.align.frames import SIMULTANEOUS_S, Frames, Indices
from starloop.tools.analysis.align.model import STRETCHES, NormalEquations, Parameters
from starloop.tools.ground.robust import outlier_limits
from starloop.tools.ground.samples import apply, best_attitudes, rotation_vector

# A frame's information below this share of its largest is rounding: its directions are parallel.
_RANK_TOLERANCE: Final = 1e-12
# The work on a frame takes 2 kB, so a long flight is worked through in spans of this many.
SPAN_FRAMES = 50_000


class BatchEstimator:
    def __init__(self, model: Parameters, frames: Frames) -> None:
        self.model, self.frames = model, frames
        self.good = np.ones(len(frames.t), dtype=bool)
        self._spans = [slice(at, at + SPAN_FRAMES) for at in range(0, len(frames.t), SPAN_FRAMES)]
        present = np.zeros((len(frames.t), len(frames.members)), dtype=bool)
        for index, member in enumerate(frames.members):
            present[member.frames, index] = True
        self._measurements = present @ np.array([sensor.dof for sensor in model.sensors])
        self._patterns = np.unique(present, axis=0, return_inverse=True)[1].ravel()
        self._stretch = np.argsort(np.argsort(frames.t)) * STRETCHES // max(len(frames.t), 1)
        self._clocks = [k for k, sensor in enumerate(model.sensors) if sensor.clock_offset_sigma]
        self._width = model.size + 1 + len(self._clocks)
        self._normals = np.zeros((STRETCHES, self._width, self._width))

    def equations(self, point: Floats, screen: bool) -> NormalEquations:
        """The normal equations about `point`. With `screen`, outliers are chosen anew."""
        model, members, count = self.model, self.frames.members, len(self.frames.t)
        if not count:
            none = [0] * len(members)
            return NormalEquations(
                np.zeros((model.size,) * 2), np.zeros(model.size), none, none, 0, 0
            )
        eliminated = lru_cache(1)(lambda part: self._eliminated(self._spans[part], point))
        squares, dof = np.zeros(count), self._measurements.copy()
        for part, span in enumerate(self._spans):
            squares[span], ranks, _ = eliminated(part)
            dof[span] -= ranks
        if screen:
            self.good = squares <= outlier_limits(squares, dof, self._patterns)

        self._normals[:] = 0
        for part, span in reversed([*enumerate(self._spans)]):
            good, stretches = self.good[span], self._stretch[span]
            for frames, left in eliminated(part)[2]:
                for stretch, total in enumerate(self._normals):
                    rows = left[good[frames] & (stretches[frames] == stretch)]
                    rows = rows.reshape(-1, self._width)
                    total += rows.T @ rows
        # Whatever the gyro adds about a common turn is no part of this method.
        self._normals[:, :3], self._normals[:, :, :3] = 0, 0
        normal = self._normals.sum(axis=0)[: model.size]
        return NormalEquations(
            normal[:, : model.size],
            normal[:, model.size],
            used=[int(self.good[member.frames].sum()) for member in members],
            rejected=[int((~self.good[member.frames]).sum()) for member in members],
            squares=float(squares[self.good].sum()),
            dof=int(dof[self.good].sum()),
            by_clocks=normal[:, model.size + 1 :] if self._clocks else None,
        )

    def stretches(self) -> Floats:
        """The last normal equations, by stretch of time."""
        return self._normals[:, : self.model.size + 1, : self.model.size + 1]

    def directions(self, index: int, point: Floats) -> tuple[Floats, Floats]:
        """A sensor's calibrated observations in the body axes of their frames, and references."""
        samples, _, turns, _ = self.frames.members[index]
        obs, ref = self.model.calibrated(index, samples, point).directions()
        return apply(turns @ self.model.mount(index, point), obs), ref

    def outliers(self, index: int) -> Floats:
        """The times of a sensor's samples that are in rejected frames."""
        member = self.frames.members[index]
        times: Floats = member.samples.t[~self.good[member.frames]]
        return times

    def informations(self, point: Floats) -> Iterator[Floats]:
        """Each sensor's Fisher matrix in body axes, (frames, n, 3, 3), in the accepted frames.

        They come a span of frames at a time.
        """
        for span in self._spans:
            t, members = self.frames.part(span)
            found = np.zeros((len(t), len(members), 3, 3))
            for index, (samples, frames, turns, _) in enumerate(members):
                if len(frames):
                    axes = turns @ self.model.mount(index, point)
                    found[frames, index] = axes @ samples.information() @ axes.mT
            yield found[self.good[span]]

    def _eliminated(
        self, span: slice, point: Floats
    ) -> tuple[Floats, Indices, list[tuple[Indices, Floats]]]:
        """Each frame's χ² and the rank of its attitude, and each sensor's [C r D] without that.

        D is the derivative by each clock offset, in units of its sigma.
        """
        model, part = self.model, self.frames.part(span)
        attitudes, count = self._attitudes(part, point), len(part.t)
        # Each frame's [H C r]ᵀ[H C r], of which only the rows of H are kept apart.
        fisher, coupling = np.zeros((count, 3, 3)), np.zeros((count, 3, self._width))
        squares, blocks = np.zeros(count), []
        rates = _rates(part.t, attitudes) if self._clocks else np.zeros((count, 3))
        for index, (samples, frames, turns, _) in enumerate(part.members):
            if not len(frames):
                continue
            value, h, c = model.linearise(index, samples, attitudes[frames] @ turns, point)
            h, sigmas = h @ turns.mT, np.equal(self._clocks, index) * samples.clock_offset_sigma
            block = np.concatenate(
                [c, value[:, :, None], -h @ (rates[frames, :, None] * sigmas)], axis=2
            )
            fisher[frames] += h.mT @ h
            coupling[frames] += h.mT @ block
            squares[frames] += np.sum(value**2, axis=1)
            blocks.append((frames, h, block))

        strengths, axes = np.linalg.eigh(fisher)
        seen = strengths > _RANK_TOLERANCE * strengths[:, -1:]
        inverse = np.divide(1, strengths, out=np.zeros_like(strengths), where=seen)
        absorbed = (axes * inverse[:, None, :]) @ axes.mT @ coupling
        squares -= np.sum(coupling[:, :, model.size] * absorbed[:, :, model.size], axis=1)
        lefts = [(frames, block - h @ absorbed[frames]) for frames, h, block in blocks]
        return squares, seen.sum(axis=1), lefts

    def _attitudes(self, part: Frames, point: Floats) -> Floats:
        """A rough attitude for each frame to linearise about. The result does not depend on it."""
        profiles = np.zeros((len(part.t), 3, 3))
        for index, (samples, frames, turns, _) in enumerate(part.members):
            if len(frames):
                profiles[frames] += self.model.profile(index, samples, point) @ turns.mT
        return best_attitudes(profiles)


def _rates(t: Floats, attitudes: Floats) -> Floats:
    """The body rate at each frame, from those before and after it. Its noise averages out."""
    order = np.argsort(t)
    before, after = np.empty((2, len(t)), np.int64)
    before[order], after[order] = np.append(order[0], order[:-1]), np.append(order[1:], order[-1])
    turns = rotation_vector(attitudes[before].mT @ attitudes[after])
    return turns / np.maximum(t[after] - t[before], SIMULTANEOUS_S)[:, None]
