"""The IMM's mixing of filters of different sizes (Lam and Crassidis eqs. 25-28).

A larger filter is cut down to the states of a smaller one. A smaller one is completed with what
the larger believes of its further states, given the shared ones. Padding it with zeros instead
would wipe out the calibration at every step.
"""

from typing import Final

from starloop.fsw.estimator.filter import MAX_STATES, absorb
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.jit import Record, record_type, routine
from starloop.fsw.maths.simd import WIDTH, load, plus_scaled, scaled, store

# Each matrix has one more row than a filter can have states. Its row n carries the mean along.
_SQUARE: Final = (float, (MAX_STATES, MAX_STATES))
_CHANGE: Final = record_type(of=_SQUARE)
MIXER: Final = record_type(
    changes=(_CHANGE, (3,)),
    shared=_SQUARE,
    lift=_SQUARE,
    lifted=_SQUARE,
)


@routine
def mix(bank: Record) -> None:
    """Move the weights on by the transition matrix and, if asked, mix the three filters."""
    weights = la.vec(bank.weights)
    for j in range(3):
        column = bank.transition[0, j], bank.transition[1, j], bank.transition[2, j]
        shares = la.times(column, weights)
        bank.weights[j] = total = max(shares[0] + shares[1] + shares[2], 1e-300)
        if bank.mixes_states:
            target, change = bank.filters[j], bank.mixer.changes[j].of
            for i in range(target.n + 1):
                for c in range(0, target.n, WIDTH):
                    store(change, i, c, scaled(0.0, load(target.cov, 0, c)))
            for i in range(3):
                if i != j and shares[i] > 0:
                    _add_source(bank.mixer, change, target, bank.filters[i], shares[i] / total)
    if bank.mixes_states:
        for j in range(3):
            _apply(bank.filters[j], bank.mixer.changes[j].of)


@routine
def _add_source(mixer: Record, change: Record, target: Record, source: Record, w: float) -> None:
    """Add w times the source's first and second moments about the target's, less the target's."""
    n, a, shared = target.n, min(source.n, target.n), mixer.shared
    turn = rot.difference(rot.quat(source.q), rot.quat(target.q))
    shared[a, 0], shared[a, 1], shared[a, 2] = turn
    for i in range(3, a):
        shared[a, i] = source.x[i] - target.x[i]
    for i in range(a):
        for c in range(0, a, WIDTH):
            row = plus_scaled(load(source.cov, i, c), -1.0, load(target.cov, i, c))
            store(shared, i, c, plus_scaled(row, shared[a, i], load(shared, a, c)))
    if a == n:
        for i in range(n + 1):
            for c in range(0, n, WIDTH):
                store(change, i, c, plus_scaled(load(change, i, c), w, load(shared, i, c)))
        return

    lift, lifted = mixer.lift, mixer.lifted
    _regress(lift, target, a)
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
def _regress(lift: Record, f: Record, a: int) -> None:
    """P_aa⁻¹ times the first a rows of P, by Gauss-Jordan. A state known exactly drops out."""
    for i in range(a):
        for c in range(0, f.n, WIDTH):
            store(lift, i, c, load(f.cov, i, c))
    for k in range(a):
        pivot = lift[k, k]
        reciprocal = 1.0 / pivot if pivot > 1e-13 * f.cov[k, k] else 0.0
        for c in range(0, f.n, WIDTH):
            store(lift, k, c, scaled(reciprocal, load(lift, k, c)))
        for i in range(a):
            if i != k:
                factor = -lift[i, k]
                for c in range(0, f.n, WIDTH):
                    store(lift, i, c, plus_scaled(load(lift, i, c), factor, load(lift, k, c)))


@routine
def _apply(f: Record, change: Record) -> None:
    """Only the lower triangle of `change` is complete. Mirroring it keeps P exactly symmetric."""
    n = f.n
    for i in range(n):
        f.x[i] += change[n, i]
        for j in range(i + 1):
            f.cov[i, j] = f.cov[j, i] = f.cov[i, j] + change[i, j] - change[n, i] * change[n, j]
    absorb(f)
