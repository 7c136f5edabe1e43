"""The IMM's mixing of filters of different sizes (Lam and Crassidis eqs. 25-28).

A larger filter is cut down to the states of a smaller one. A smaller one is completed with the
larger one's distribution of its further states, given the shared ones. Padding it with zeros
instead would wipe out the calibration at every step.
"""

import math
from typing import Annotated

from starloop.bus.batch import Floats
from starloop.fsw.estimator.filter.bank import Bank
from starloop.fsw.estimator.filter.ekf import absorb
from starloop.fsw.estimator.model.records import Model
from starloop.fsw.estimator.model.states import Filter
from starloop.fsw.jit import routine
from starloop.fsw.jit.block import Shapes
from starloop.fsw.jit.records import Array, Matrix, Record
from starloop.fsw.jit.simd import WIDTH, Lanes, load, padded, plus_scaled, scaled, splat, store
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot


class _Change(Record):
    of: Matrix


class Mixer(Record):
    """Each matrix has one more row than a filter can have states. Its row n holds the mean."""

    changes: Array[_Change]
    shared: Matrix
    lift: Matrix
    lifted: Matrix
    offsets: Matrix  # see `_mix_alike`
    transition: Annotated[Floats, 3, 3]
    shares: Annotated[Floats, 3, 3]  # for each filter, what it takes from each


def mixer_shapes(unlike: int, alike: int) -> Shapes:
    """For filters of different sizes up to `unlike` states, and of one size up to `alike`."""
    square = unlike + 1, padded(unlike)
    squares = dict.fromkeys(("changes.of", "shared", "lift", "lifted"), square)
    return {"changes": 3, "offsets": (9, padded(alike)), **squares}


@routine
def set_transition(mixer: Mixer, stays: float) -> None:
    """For so many mean stays, of a Markov chain in which all filters are alike."""
    leave = -math.expm1(-1.5 * stays) / 3
    for i in range(3):
        for j in range(3):
            mixer.transition[i, j] = 1.0 - 2 * leave if i == j else leave


@routine
def mix(model: Model, mixer: Mixer, bank: Bank, mixes_states: bool) -> None:
    """Move the weights on by the transition matrix and, if asked, mix the three filters."""
    weights, filters = la.vec(bank.weights), bank.filters
    for j in range(3):
        column = mixer.transition[0, j], mixer.transition[1, j], mixer.transition[2, j]
        shares = la.times(column, weights)
        bank.weights[j] = total = max(shares[0] + shares[1] + shares[2], 1e-300)
        la.put(mixer.shares[j], (shares[0] / total, shares[1] / total, shares[2] / total))
    if not mixes_states:
        return
    if filters[0].n == filters[2].n:
        _mix_alike(mixer, filters)
    else:
        _mix_unlike(mixer, filters)
    for j in range(3):
        absorb(model, filters[j])


@routine
def _mix_alike(mixer: Mixer, filters: Array[Filter]) -> None:
    """In place. Row 3j + i of `offsets` is filter i less filter j, and row 4j the mean of those."""
    offsets, n = mixer.offsets, filters[0].n
    for j in range(3):
        for k in range(offsets.shape[1]):
            offsets[4 * j, k] = 0.0
        for i in range(3):
            if i != j:
                row = offsets[3 * j + i]
                _subtract(filters[i], filters[j], row, n)
                for k in range(offsets.shape[1]):
                    row[k] = row[k] if k < n else 0.0
                    offsets[4 * j, k] += mixer.shares[j, i] * row[k]
    covs = filters[0].cov, filters[1].cov, filters[2].cov
    for r in range(n):
        for c in range(0, n, WIDTH):
            p0, p1, p2 = load(covs[0], r, c), load(covs[1], r, c), load(covs[2], r, c)
            store(covs[0], r, c, _mixed(mixer, r, c, 0, p0, p1, p2))
            store(covs[1], r, c, _mixed(mixer, r, c, 1, p1, p2, p0))
            store(covs[2], r, c, _mixed(mixer, r, c, 2, p2, p0, p1))
    for j in range(3):
        for k in range(n):
            filters[j].x[k] += offsets[4 * j, k]


@routine
def _mixed(mixer: Mixer, r: int, c: int, j: int, own: Lanes, first: Lanes, second: Lanes) -> Lanes:
    """A piece of filter j's covariance, from the same piece of its own and of the next two."""
    offsets, total = mixer.offsets, own
    for i, other in (((j + 1) % 3, first), ((j + 2) % 3, second)):
        change = plus_scaled(other, -1.0, own)
        change = plus_scaled(change, offsets[3 * j + i, r], load(offsets, 3 * j + i, c))
        total = plus_scaled(total, mixer.shares[j, i], change)
    return plus_scaled(total, -offsets[4 * j, r], load(offsets, 4 * j, c))


@routine
def _mix_unlike(mixer: Mixer, filters: Array[Filter]) -> None:
    for j in range(3):
        target, total = filters[j], mixer.changes[j]
        for i in range(target.n + 1):
            for c in range(0, target.n, WIDTH):
                store(total.of, i, c, splat(0.0))
        for i in range(3):
            if i != j and mixer.shares[j, i] > 0:
                _add_source(mixer, total, target, filters[i], mixer.shares[j, i])
    for j in range(3):
        _apply(filters[j], mixer.changes[j])


@routine
def _subtract(source: Filter, target: Filter, difference: Floats, n: int) -> None:
    la.put(difference, rot.difference(rot.quat(source.q), rot.quat(target.q)))
    for i in range(3, n):
        difference[i] = source.x[i] - target.x[i]


@routine
def _add_source(mixer: Mixer, total: _Change, target: Filter, source: Filter, w: float) -> None:
    """Add w times the source's first and second moments about the target's, less the target's."""
    n, a, shared = target.n, min(source.n, target.n), mixer.shared
    change, source_cov, target_cov = total.of, source.cov, target.cov
    _subtract(source, target, shared[a], a)
    for i in range(a):
        for c in range(0, a, WIDTH):
            row = plus_scaled(load(source_cov, i, c), -1.0, load(target_cov, i, c))
            store(shared, i, c, plus_scaled(row, shared[a, i], load(shared, a, c)))
    if a == n:
        for i in range(n + 1):
            for c in range(0, n, WIDTH):
                store(change, i, c, plus_scaled(load(change, i, c), w, load(shared, i, c)))
        return

    lift, lifted = mixer.lift, mixer.lifted
    _regress(mixer, target, a)
    for c in range(0, n, WIDTH):
        for i in range(a + 1):
            row = scaled(shared[i, 0], load(lift, 0, c))
            for k in range(1, a):
                row = plus_scaled(row, shared[i, k], load(lift, k, c))
            store(lifted, i, c, scaled(w, row))
        store(change, n, c, plus_scaled(load(change, n, c), 1.0, load(lifted, a, c)))
        for i in range(c, n):
            row = load(change, i, c)
            for k in range(a):
                row = plus_scaled(row, lift[k, i], load(lifted, k, c))
            store(change, i, c, row)


@routine
def _regress(mixer: Mixer, f: Filter, a: int) -> None:
    """P_aa⁻¹ times the first a rows of P, by Gauss-Jordan. A state known exactly drops out."""
    lift, p = mixer.lift, f.cov
    for i in range(a):
        for c in range(0, f.n, WIDTH):
            store(lift, i, c, load(p, i, c))
    for k in range(a):
        pivot = lift[k, k]
        reciprocal = 1.0 / pivot if pivot > 1e-13 * p[k, k] else 0.0
        for c in range(0, f.n, WIDTH):
            store(lift, k, c, scaled(reciprocal, load(lift, k, c)))
        for i in range(a):
            if i != k:
                factor = -lift[i, k]
                for c in range(0, f.n, WIDTH):
                    store(lift, i, c, plus_scaled(load(lift, i, c), factor, load(lift, k, c)))


@routine
def _apply(f: Filter, total: _Change) -> None:
    """Only the change's lower triangle is complete. Mirroring it keeps P exactly symmetric."""
    n, p, x, change = f.n, f.cov, f.x, total.of
    for i in range(n):
        x[i] += change[n, i]
        for j in range(i + 1):
            p[i, j] = p[j, i] = p[i, j] + change[i, j] - change[n, i] * change[n, j]
