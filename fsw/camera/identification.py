"""Lost-in-space identification: patterns propose an attitude, and the other spots test it.

The test is a sequential likelihood ratio. Each spot in turn is either a star where the fit so far
expects one, or it fell there by chance. If the proposal is false, the chance that the product of
those ratios ever reaches L is at most 1/L (Ville's inequality). The proposals share the allowed
probability of a false match among them, in parts that sum to less than 1.
"""

import math
from typing import Annotated, Final

import numpy as np
from numpy.typing import NDArray

from starloop.bus.batch import Floats
from starloop.fsw.camera import fitting, patterns
from starloop.fsw.camera.fitting import NONE, Fit, Match
from starloop.fsw.camera.lens import PARITY, RADIUS, SCALE, corner_cosine, direction
from starloop.fsw.camera.patterns import CELLS, CODE_UNIT, Code, Four, Pattern, cell_of
from starloop.fsw.camera.spots import Spot
from starloop.fsw.jit import kernel, routine
from starloop.fsw.jit.records import Array, Floats4, Floats9, Integers, Record
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot

# The four of a pattern, and two to test it.
FEWEST_SPOTS: Final = 6
MOST_SPOTS: Final = 200
# Of the brightest spots, so many form patterns and test them.
_SEARCHED: Final = 80
_CODE_TOLERANCE: Final = 0.025
_MOST_PROPOSALS: Final = 10_000
_STARS_PER_SPOT: Final = 3
_MOST_STARS: Final = _STARS_PER_SPOT * MOST_SPOTS
# A spot is given a star if that is so many times likelier than chance.
_ODDS: Final = 10.0
_LEAST_SIGMA_PX: Final = 0.02


class _Work(Record):
    fit: Fit
    proposals: int
    best: float  # the log of 1 over the least probability of a false match so far
    enough: float
    best_q: Floats4
    best_lens: Floats9
    best_stars: Annotated[Array[int], _SEARCHED]
    rays: Annotated[Floats, _SEARCHED, 3]
    near: Annotated[Array[int], patterns.NEIGHBOURS]
    closeness: Annotated[Floats, patterns.NEIGHBOURS]
    # The brightest stars in the field of a proposal.
    count: int
    rows: Annotated[Array[int], _MOST_STARS]
    field: Annotated[Floats, _MOST_STARS, 3]
    taken: Annotated[Array[Annotated[int, np.uint8]], _MOST_STARS]


class Identifier:
    """After a search that succeeds, `fit` and `matches` hold its result."""

    def __init__(self, stars: Floats) -> None:
        self._stars, self._index = stars, patterns.pattern_index()
        self._work, self._matches = _Work.new(), Match.zeros(MOST_SPOTS)
        self.fit, self.matches = self._work.fit, self._matches[:0]

    def new_image(self) -> None:
        """The searches of one image share one probability of a false match."""
        self._work.proposals = 0

    def search(
        self, spots: Array[Spot], lens: Floats, lens_sigma: Floats, zoom: float, false_match: float
    ) -> float:
        """The bound on the probability that the best match is false.

        The scale may be `zoom` times more or less than that of `lens`.
        """
        self.matches = matches = self._matches[: len(spots)]
        matches["x"], matches["y"], matches["star"] = spots["x"], spots["y"], NONE
        # No lens or catalogue is better than a small part of the field.
        matches["sigma"] = np.hypot(spots["sigma"], max(lens[RADIUS] / 1000, 0.3))
        self.fit.prior[:], self.fit.prior_sigma[:] = lens, lens_sigma
        arrays = matches, self._stars, *self._index, patterns.TRIPLES
        return math.exp(-_search(self._work, *arrays, zoom, -math.log(false_match)))

    def refine(self, spots: Array[Spot]) -> None:
        """Match all the spots. Each `sigma` then has the error that lens and catalogue add."""
        _refine(self._work, self.matches, spots, self._stars)


@kernel
def _search(
    work: _Work,
    matches: Array[Match],
    stars: Floats,
    index: Array[Pattern],
    starts: NDArray[np.int32],
    triples: Integers,
    zoom: float,
    needed: float,
) -> float:
    searched = matches[:_SEARCHED]
    fit, near, work.best, last = work.fit, work.near, 0.0, work.proposals + _MOST_PROPOSALS
    _measure_crowding(matches, fit.prior[RADIUS], work.closeness)
    # A field can resemble its own mirror image, so only a match far beyond doubt ends the search.
    # Otherwise the best one wins.
    work.enough = 4 * needed
    for spot in range(len(searched)):
        la.put(work.rays[spot], direction(fit.prior, searched[spot].x, searched[spot].y))
        for k in range(patterns.nearest_brighter(work.rays, spot, near, work.closeness)):
            if work.best > work.enough or work.proposals > last:
                break
            four = spot, near[triples[k, 0]], near[triples[k, 1]], near[triples[k, 2]]
            size, four, code = patterns.describe(work.rays, four)
            if size:
                _look_up(work, searched, stars, index, starts, four, code, size, zoom)
    for spot in range(len(searched)):
        searched[spot].star = work.best_stars[spot] if work.best else NONE
    rot.put_quat(fit.q, rot.quat(work.best_q))
    _copy(work.best_lens, fit.lens)
    return work.best


@routine
def _measure_crowding(matches: Array[Match], radius: float, nearest: Floats) -> None:
    """Spots in a cluster or a tree meet stars by chance more easily than spots spread evenly."""
    for i in range(len(matches)):
        match = matches[i]
        nearest[0] = nearest[1] = nearest[2] = math.inf
        for j in range(min(len(matches), _SEARCHED)):
            distance2 = (matches[j].x - match.x) ** 2 + (matches[j].y - match.y) ** 2
            for k in range(3 if j != i and distance2 < nearest[2] else 0):
                nearest[k], distance2 = min(nearest[k], distance2), max(nearest[k], distance2)
        local = 2 / (math.pi * nearest[2] * min(len(matches), _SEARCHED))
        match.crowding = max(local, 1 / (2 * radius**2))


@routine
def _look_up(
    work: _Work,
    matches: Array[Match],
    stars: Floats,
    index: Array[Pattern],
    starts: NDArray[np.int32],
    four: Four,
    code: Code,
    size: float,
    zoom: float,
) -> None:
    """Test each pattern of the sky that has this code, and a size within reach."""
    near, smallest, largest = _CODE_TOLERANCE, abs(size) / zoom, abs(size) * zoom
    for a in range(cell_of(code[0] - near), cell_of(code[0] + near) + 1):
        for b in range(cell_of(code[1] - near), cell_of(code[1] + near) + 1):
            for c in range(cell_of(code[2] - near), cell_of(code[2] + near) + 1):
                row = ((a * CELLS + b) * CELLS + c) * CELLS
                first, last = row + cell_of(code[3] - near), row + cell_of(code[3] + near)
                for k in range(starts[first], starts[last + 1]):
                    pattern, distance2 = index[k], 0.0
                    for i in range(4):
                        distance2 += (pattern.code[i] * CODE_UNIT - code[i]) ** 2
                    if distance2 < near**2 and smallest < abs(pattern.size) < largest:
                        _propose(work.fit, matches, stars, four, pattern, pattern.size / size)
                        _test(work, matches, stars)


@routine
def _propose(
    fit: Fit, matches: Array[Match], stars: Floats, four: Four, pattern: Pattern, ratio: float
) -> None:
    """The attitude and the scale that put a pattern of the sky on four spots."""
    for k in range(len(matches)):
        matches[k].star = NONE
    for k in range(4):
        matches[four[k]].star = pattern.stars[k]
    _copy(fit.prior, fit.lens)
    fit.lens[SCALE] *= abs(ratio)
    fit.lens[PARITY] *= math.copysign(1.0, ratio)
    a, b = matches[four[0]], matches[four[1]]
    seen = _triad(direction(fit.lens, a.x, a.y), direction(fit.lens, b.x, b.y))
    known = _triad(la.vec(stars[a.star]), la.vec(stars[b.star]))
    rot.put_quat(fit.q, rot.from_matrix(la.product(la.transpose(seen), known)))
    for _ in range(2):
        fitting.improve(fit, matches, stars)


@routine
def _triad(a: la.Vec, b: la.Vec) -> la.Mat:
    middle, along = la.unit(la.add(a, b)), la.unit(la.sub(b, a))
    return middle, along, la.cross(middle, along)


@routine
def _test(work: _Work, matches: Array[Match], stars: Floats) -> None:
    """Weigh the proposal against every other spot, and keep it if it is the best so far."""
    misfit = 0.0
    for k in range(len(matches)):
        misfit += matches[k].miss / matches[k].sigma ** 2 if matches[k].star != NONE else 0.0
    if not misfit < 16:
        return
    work.proposals += 1
    evidence = most = -math.log(2.62 * work.proposals**1.5)  # Σ n^-1.5 is 2.612
    _gather(work, len(matches), stars)
    for k in range(len(matches)):
        for i in range(work.count if matches[k].star != NONE else 0):
            work.taken[i] |= work.rows[i] == matches[k].star
    tried = hits = 0
    for k in range(len(matches)):
        if matches[k].star == NONE and most <= work.enough:
            ratio, share = _assign(work, matches[k], k), (hits + 1) / (tried + 2)
            evidence += math.log(1 - share + share * ratio)
            most, tried = max(most, evidence), tried + 1
            if matches[k].star != NONE:
                hits += 1
                fitting.improve(work.fit, matches, stars)
    if most > work.best:
        work.best = most
        rot.put_quat(work.best_q, rot.quat(work.fit.q))
        _copy(work.fit.lens, work.best_lens)
        for k in range(len(matches)):
            work.best_stars[k] = matches[k].star


@kernel
def _refine(work: _Work, matches: Array[Match], spots: Array[Spot], stars: Floats) -> None:
    fit, floor = work.fit, 0.0
    fitting.improve(fit, matches, stars)
    _gather(work, len(matches), stars)
    for _ in range(10):
        changes = 0
        for i in range(work.count):
            work.taken[i] = False
        for k in range(len(matches)):
            before, matches[k].star = matches[k].star, NONE
            _assign(work, matches[k], k)
            changes += matches[k].star != before
        for _ in range(2):
            fitting.improve(fit, matches, stars)
        last, floor = floor, _added_sigma(fit, matches, spots)
        for k in range(len(matches)):
            matches[k].sigma = math.hypot(spots[k].sigma, floor)
        if changes <= len(matches) // 100 and abs(floor - last) < floor / 10:
            break
    for _ in range(2):
        fitting.improve(fit, matches, stars)


@routine
def _added_sigma(fit: Fit, matches: Array[Match], spots: Array[Spot]) -> float:
    """The σ that, added to each spot's own, brings χ² down to its degrees of freedom."""
    dof, variance = -float(fitting.STATES), 1.0
    for i in range(len(fit.prior_sigma)):
        dof += fit.cov[3 + i, 3 + i] / fit.prior_sigma[i] ** 2
    for _ in range(10):
        chi2, count = 0.0, 0
        for k in range(len(matches)):
            if matches[k].star != NONE:
                chi2, count = chi2 + matches[k].miss / (spots[k].sigma ** 2 + variance), count + 1
        variance = max(variance * chi2 / max(dof + 2 * count, 1.0), _LEAST_SIGMA_PX**2)
    return math.sqrt(variance)


@routine
def _gather(work: _Work, spots: int, stars: Floats) -> None:
    """The brightest stars in the field."""
    boresight, edge = rot.matrix(rot.quat(work.fit.q))[2], corner_cosine(work.fit.lens)
    count, wanted = 0, _STARS_PER_SPOT * spots
    for row in range(len(stars)):
        if la.dot(boresight, la.vec(stars[row])) > edge:
            work.rows[count], work.taken[count] = row, False
            la.put(work.field[count], la.vec(stars[row]))
            count += 1
            if count == wanted:
                break
    work.count = count


@routine
def _assign(work: _Work, match: Match, rank: int) -> float:
    """How much likelier a spot's place is as a star than by chance. A clear match gets its star."""
    u, v, pixel = fitting.linearise(work.fit, match.x, match.y)
    xx, xy, yy = fitting.spread(work.fit, (match.sigma * pixel) ** 2)
    determinant, attitude = xx * yy - xy * xy, rot.matrix(rot.quat(work.fit.q))
    ray = la.apply_transposed(attitude, la.unit((u, v, 1.0)))
    # The chance that the spot is the star of rank i falls as 1 / (i + offset), and sums below 1.
    offset, reach = rank + 3.0, 1 - 8 * (xx + yy)
    best, highest = NONE, 0.0
    for i in range(work.count):
        if la.dot(ray, la.vec(work.field[i])) > reach and not work.taken[i]:
            x, y, z = la.apply(attitude, la.vec(work.field[i]))
            du, dv = x / z - u, y / z - v
            distance2 = (yy * du * du - 2 * xy * du * dv + xx * dv * dv) / determinant
            density = math.exp(-distance2 / 2) / (i + offset)
            if distance2 < 16 and density > highest:
                best, highest = i, density
    if best == NONE:
        return 0.0
    total = math.log((work.count + offset - 0.5) / (offset - 0.5))
    ratio = highest / total * pixel**2 / (2 * math.pi * math.sqrt(determinant)) / match.crowding
    if ratio > _ODDS:
        match.star, work.taken[best] = work.rows[best], True
    return float(ratio)


@routine
def _copy(source: Floats, target: Floats) -> None:
    for k in range(len(source)):
        target[k] = source[k]
