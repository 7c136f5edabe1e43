"""The IMM's mixing of filters of different sizes (Lam and Crassidis eqs. 25-28).

A larger filter is cut down to the states of a smaller one. A smaller one is completed with what
the larger believes of its further states, given the shared ones. Padding it with zeros instead
would wipe out the calibration at every step.
"""

import math
from typing import Final

from starloop.fsw.estimator.filter import absorb
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.arena import Shapes, span, view
from starloop.fsw.maths.jit import Record, record_type, routine
from starloop.fsw.maths.simd import WIDTH, load, plus_scaled, scaled, store

# Each matrix has one more row than a filter can have states. Its row n carries the mean along.
MIXER: Final = record_type(
    changes=span(record_type(of=span(float, 2))),
    shared=span(float, 2),
    lift=span(float, 2),
    lifted=span(float, 2),
    transition=(float, (3, 3)),
)


def mixer_shapes(states: int) -> Shapes:
    square = states + 1, -(-states // WIDTH) * WIDTH
    return {"changes": 3, **dict.fromkeys(("changes.of", "shared", "lift", "lifted"), square)}


@routine
def set_transition(mixer: Record, stays: float) -> None:
    """For so many mean stays, of a Markov chain in which all filters are alike."""
    leave = -math.expm1(-1.5 * stays) / 3
    for i in range(3):
        for j in range(3):
            mixer.transition[i, j] = 1.0 - 2 * leave if i == j else leave


@routine
def mix(model: Record, mixer: Record, bank: Record, mixes_states: bool) -> None:
    """Move the weights on by the transition matrix and, if asked, mix the three filters."""
    weights, filters = la.vec(bank.weights), view(bank.filters)
    for j in range(3):
        column = mixer.transition[0, j], mixer.transition[1, j], mixer.transition[2, j]
        shares = la.times(column, weights)
        bank.weights[j] = total = max(shares[0] + shares[1] + shares[2], 1e-300)
        if mixes_states:
            target, change = filters[j], view(view(mixer.changes)[j].of)
            for i in range(target.n + 1):
                for c in range(0, target.n, WIDTH):
                    store(change, i, c, scaled(0.0, load(view(target.cov), 0, c)))
            for i in range(3):
                if i != j and shares[i] > 0:
                    _add_source(
                        mixer, view(mixer.changes)[j], target, filters[i], shares[i] / total
                    )
    for j in range(3 if mixes_states else 0):
        _apply(filters[j], view(mixer.changes)[j])
        absorb(model, filters[j])


@routine
def _add_source(mixer: Record, total: Record, target: Record, source: Record, w: float) -> None:
    """Add w times the source's first and second moments about the target's, less the target's."""
    n, a, shared = target.n, min(source.n, target.n), view(mixer.shared)
    change, source_cov, target_cov = view(total.of), view(source.cov), view(target.cov)
    turn = rot.difference(rot.quat(source.q), rot.quat(target.q))
    shared[a, 0], shared[a, 1], shared[a, 2] = turn
    for i in range(3, a):
        shared[a, i] = view(source.x)[i] - view(target.x)[i]
    for i in range(a):
        for c in range(0, a, WIDTH):
            row = plus_scaled(load(source_cov, i, c), -1.0, load(target_cov, i, c))
            store(shared, i, c, plus_scaled(row, shared[a, i], load(shared, a, c)))
    if a == n:
        for i in range(n + 1):
            for c in range(0, n, WIDTH):
                store(change, i, c, plus_scaled(load(change, i, c), w, load(shared, i, c)))
        return

    lift, lifted = view(mixer.lift), view(mixer.lifted)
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
def _regress(mixer: Record, f: Record, a: int) -> None:
    """P_aa⁻¹ times the first a rows of P, by Gauss-Jordan. A state known exactly drops out."""
    lift, p = view(mixer.lift), view(f.cov)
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
def _apply(f: Record, total: Record) -> None:
    """Only the change's lower triangle is complete. Mirroring it keeps P exactly symmetric."""
    n, p, x, change = f.n, view(f.cov), view(f.x), view(total.of)
    for i in range(n):
        x[i] += change[n, i]
        for j in range(i + 1):
            p[i, j] = p[j, i] = p[i, j] + change[i, j] - change[n, i] * change[n, j]
