"""The order and direction of quaternions whose files do not state them, with no mount known.

The right reading is the one for which some fixed mount ties the sensors together. That cannot tell
all: the other order and the other direction together only turn the sensor's and the inertial axes.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Final, NamedTuple

import numpy as np

from starloop.tools.files.importing.evidence import reread
from starloop.tools.files.series import Series
from starloop.tools.ground.coarse.links import at_best_offset
from starloop.tools.ground.coarse.placement import Data, link_of
from starloop.tools.ground.samples import Attitudes, matrix, unit

# A reading must fit this many times better than the usual one to be preferred.
_CLEARLY: Final = 2.0
_NEAR_MOUNT: Final = 0.15


class Reading(NamedTuple):
    order: str
    direction: str


class Choice(NamedTuple):
    reading: Reading
    rivals: list[Reading]
    """The other readings that fit as well."""


def choose_readings(
    files: Mapping[str, Series], trackers: Mapping[str, Attitudes], others: Mapping[str, Data]
) -> dict[str, Choice]:
    """`trackers` hold the values of `files` as they stand, and `others` the other sensors."""
    options = {
        name: {reading: _read(trackers[name], reading) for reading in _possible(series)}
        for name, series in files.items()
    }
    if all(len(readings) == 1 for readings in options.values()):
        return {name: Choice(next(iter(options[name])), []) for name in files}
    first, *rest = sorted(files, key=lambda name: len(options[name]))

    def alone(tracker: Attitudes) -> float:
        return sum(_cost(tracker, other) for other in others.values())

    own: dict[Reading, float] = {}
    theirs: dict[Reading, dict[str, dict[Reading, float]]] = {}
    for reading, base in options[first].items():
        theirs[reading] = {
            n: {r: _cost(base, s) or alone(s) for r, s in options[n].items()} for n in rest
        }
        own[reading] = alone(base) + sum(min(costs.values()) for costs in theirs[reading].values())
    choices = {first: _choose(own)}
    for name in rest:
        found = _choose(theirs[choices[first].reading][name])
        also = [_choose(theirs[rival][name]).reading for rival in choices[first].rivals]
        rivals = [r for r in dict.fromkeys(found.rivals + also) if r != found.reading]
        choices[name] = Choice(found.reading, rivals)
    return choices


def _possible(series: Series) -> list[Reading]:
    """The most usual first."""
    spec, stated = series.spec, series.stated
    order = (spec.quaternion_order if stated.form == "quaternion" else None) or stated.order
    direction = spec.quaternion_direction or stated.direction
    directions = dict.fromkeys(
        [stated.named_direction or "inertial_to_sensor", "inertial_to_sensor", "sensor_to_inertial"]
    )
    pairs = product(
        [direction] if direction else directions,
        [order] if order else ["scalar_last", "scalar_first"],
    )
    return [Reading(order, direction) for direction, order in pairs]


def _read(tracker: Attitudes, reading: Reading) -> Attitudes:
    flags = reading.order == "scalar_first", reading.direction == "sensor_to_inertial"
    return replace(tracker, q=unit(reread(tracker.q, *flags)))


def _cost(base: Attitudes, other: Data) -> float:
    """0 if the two share no time."""
    nominal = matrix(base.mount).T @ matrix(other.mount)
    link = at_best_offset(link_of(base, other, nominal))
    if link is None:
        return 0.0
    # To come out at the stated mount is evidence too.
    expected = np.linalg.norm(link.turn - nominal) < _NEAR_MOUNT
    return float(np.log(link.misfit + 1e-9) - 1.2 * np.log(_CLEARLY) * expected)


def _choose(costs: Mapping[Reading, float]) -> Choice:
    fitting = [r for r, cost in costs.items() if cost < min(costs.values()) + np.log(_CLEARLY)]
    return Choice(fitting[0], fitting[1:])
