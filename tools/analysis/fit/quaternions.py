"""The order and direction of quaternions whose files do not state them, with no mount known.

The right reading is the one for which some fixed mount ties the sensors together. That cannot tell
all: the other order and the other direction together only turn the sensor's and the inertial axes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Final, NamedTuple

import numpy as np

from starloop.bus.batch import Floats
from starloop.tools.files.series import Series
from starloop.tools.ground.coarse.conventions import DIRECTIONS, ORDERS, Convention
from starloop.tools.ground.coarse.links import at_best_offsets
from starloop.tools.ground.coarse.placement import Data, link_of
from starloop.tools.ground.samples import Attitudes, matrix, unit

# A reading must fit this many times better than the usual one to be preferred.
_CLEARLY: Final = 2.0


class Choice(NamedTuple):
    reading: Convention
    alternatives: list[Convention]
    """The other readings that fit as well."""


def choose_readings(
    files: Mapping[str, Series], trackers: Mapping[str, Attitudes], others: Mapping[str, Data]
) -> dict[str, Choice]:
    """`trackers` hold the values of `files` as they stand, and `others` the other sensors."""
    options = {
        name: {
            reading: replace(trackers[name], q=unit(reading.read(trackers[name].q)))
            for reading in _possible(series)
        }
        for name, series in files.items()
    }
    if all(len(readings) == 1 for readings in options.values()):
        return {name: Choice(next(iter(options[name])), []) for name in files}
    first, *rest = sorted(files, key=lambda name: len(options[name]))

    @cache
    def alone(name: str) -> Floats:
        """The cost of each of a tracker's readings, by the sensors that are no trackers."""
        own = options[name].values()
        return sum(
            (_costs([(one, other) for one in own]) for other in others.values()), np.zeros(len(own))
        )

    own = dict(zip(options[first], alone(first), strict=True))
    theirs: dict[Convention, dict[str, dict[Convention, float]]] = {reading: {} for reading in own}
    for name in rest:
        pairs = [*product(options[first].values(), options[name].values())]
        for reading, costs in zip(own, _costs(pairs).reshape(len(own), -1), strict=True):
            costs = costs if costs.any() else alone(name)
            theirs[reading][name] = dict(zip(options[name], costs, strict=True))
            own[reading] += costs.min()
    choices = {first: _choose(own)}
    for name in rest:
        found = _choose(theirs[choices[first].reading][name])
        also = [_choose(theirs[other][name]).reading for other in choices[first].alternatives]
        alternatives = [r for r in dict.fromkeys(found.alternatives + also) if r != found.reading]
        choices[name] = Choice(found.reading, alternatives)
    return choices


def _possible(series: Series) -> list[Convention]:
    """The most usual first."""
    spec, stated = series.spec, series.stated
    order = (spec.quaternion_order if stated.form == "quaternion" else None) or stated.order
    direction = spec.quaternion_direction or stated.direction
    directions = dict.fromkeys([stated.named_direction or DIRECTIONS[0], *DIRECTIONS])
    pairs = product([direction] if direction else directions, [order] if order else ORDERS)
    return [Convention(order, direction) for direction, order in pairs]


def _costs(pairs: Sequence[tuple[Attitudes, Data]]) -> Floats:
    """Of some readings of the same two sensors. They are 0 if the two share no time."""
    nominal = matrix(pairs[0][0].mount).T @ matrix(pairs[0][1].mount)
    links = at_best_offsets([link_of(*pair, nominal) for pair in pairs], nominal)
    return np.log([link.cost(nominal) if link else 1.0 for link in links])


def _choose(costs: Mapping[Convention, float]) -> Choice:
    fitting = [r for r, cost in costs.items() if cost < min(costs.values()) + np.log(_CLEARLY)]
    return Choice(fitting[0], fitting[1:])
