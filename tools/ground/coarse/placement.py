"""Every sensor's mount and clock offset, roughly, with no starting point."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Final, NamedTuple

import numpy as np

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError
from starloop.fsw.units import DEG
from starloop.tools.ground import signals
from starloop.tools.ground.coarse import links, vector_links
from starloop.tools.ground.coarse.links import Relation
from starloop.tools.ground.samples import (
    Attitudes,
    Directions,
    Fields,
    Rates,
    Samples,
    matrix,
)
from starloop.tools.ground.track import rates_from_tracker, without_spikes

Data = Samples | Rates

# Two sensors disagree if their link leaves this share of a clear motion, and far more than noise.
_UNEXPLAINED_SHARE: Final = 0.25
_CLEAR_MOTION: Final = 0.005
_NOISES: Final = 10.0
_STATED_MOUNT_SIGMA: Final = 2 * DEG


class Placement(NamedTuple):
    """A sensor reads `gain * mount.T @ x + bias` of the body's x, and tags it `offset` late."""

    mount: Floats
    """A reflection, if its axes are left-handed."""
    offset: float = 0.0
    bias: Floats = np.zeros(3)
    gain: Floats = np.ones(3)
    handed: bool = True


def place(sensors: Mapping[str, Data], as_stated: bool = False) -> dict[str, Placement]:
    """The first sensor, which is no gyro, keeps its mount and has the clock.

    What the data leaves open stays near the mounts given. If `as_stated`, those hold to a
    few degrees, as are the clocks and the gyro's `bias_sigma`. Raises InputError if a sensor cannot
    be tied to the others, or does not describe their motion.
    """
    first = next(iter(sensors))
    placed = {first: Placement(matrix(sensors[first].mount))}
    known = dict(sensors)
    if not any(isinstance(data, Attitudes) for data in sensors.values()):
        _place_directions(known, placed)
    while waiting := [name for name in sensors if name not in placed]:
        found = {
            (base, name): link
            for name in waiting
            for base in _bases(known, placed, name)
            if (link := _link(known[base], placed[base], known[name], as_stated))
        }
        if not found:
            raise InputError(
                f"{waiting[0]} has too few samples at the same times as {', '.join(placed)}, so "
                "nothing ties it to them; check the times and their scales"
            )
        for base, name in sorted(found, key=lambda pair: isinstance(known[pair[0]], Rates)):
            if name not in placed:
                _check(
                    base, name, known, link := found[base, name], known[base] is not sensors[base]
                )
                mount, offset = placed[base].mount @ link.turn, placed[base].offset + link.offset
                bias = link.bias * (not isinstance(known[name], Attitudes))
                placed[name] = Placement(mount, offset, bias, link.gain, link.handed)
    return {name: placed[name] for name in sensors}


def link_of(base: Data, other: Data, nominal: Floats, bias_sigma: float = 0.0) -> links.Linker:
    """`base` is a tracker, or a gyro if `other` is a tracker."""
    if isinstance(base, Rates):
        assert isinstance(other, Attitudes)
        return links.of_rates(base, _rates_of(other), nominal, np.linalg.det(nominal) < 0)
    assert isinstance(base, Attitudes)
    if isinstance(other, Rates):
        return links.of_rates(_rates_of(base), other, nominal, True, bias_sigma)
    if isinstance(other, Attitudes):
        return links.of_attitudes(base, other)
    return links.of_direction(base, other, nominal)


def _rates_of(tracker: Attitudes) -> Rates:
    return without_spikes(rates_from_tracker(tracker))[0]


def _bases(known: Mapping[str, Data], placed: Mapping[str, Placement], name: str) -> list[str]:
    """The tracker that shares the most time with a sensor; a gyro can tie in a tracker too."""
    t = known[name].t[signals.evenly(len(known[name].t), 500)]

    def shared(base: str) -> int:
        own = known[base].t
        return int(signals.interpolated(own, own[:, None], t)[1].sum())

    kinds = (Attitudes, Rates) if isinstance(known[name], Attitudes) else (Attitudes,)
    for kind in kinds:
        counts = {base: shared(base) for base in placed if isinstance(known[base], kind)}
        if counts and max(counts.values()) >= min(links.FEWEST, len(t)):
            return [next(base for base, n in counts.items() if n > max(counts.values()) / 2)]
    return []


def _link(base: Data, at: Placement, other: Data, as_stated: bool) -> Relation | None:
    if isinstance(base, Rates):
        base = replace(base, rate=(base.rate - at.bias) / at.gain)
    nominal = at.mount.T @ matrix(other.mount)
    if not as_stated:
        return links.at_best_offset(link_of(base, other, nominal), nominal)
    bias_sigma = 3 * float(np.max(other.bias_sigma)) + 1e-6 if isinstance(other, Rates) else 0.0
    return link_of(base, other, nominal / _STATED_MOUNT_SIGMA**2, bias_sigma)(0.0)


def _place_directions(known: dict[str, Data], placed: dict[str, Placement]) -> None:
    """Two directions together stand in for a tracker. One alone needs a gyro."""
    sensors: dict[str, Directions] = {}
    errors = {}
    for name, data in known.items():
        if isinstance(data, Directions):
            errors[name] = bias, gain = vector_links.by_length(data)
            sensors[name] = replace(data, obs=(data.obs - bias) / gain)
    first, *others = sensors
    mount = placed[first].mount
    placed[first] = Placement(mount, 0.0, *errors[first])
    for name in others:
        nominal = mount.T @ matrix(sensors[name].mount)
        if link := vector_links.of_pair(sensors[first], sensors[name], nominal):
            _check(first, name, known, link)
            placed[name] = Placement(mount @ link.turn, link.offset, *errors[name])
            second = replace(sensors[name], t=sensors[name].t - link.offset)
            tracker = vector_links.as_tracker(sensors[first], second, link.turn)
            if len(tracker.t) >= 3 * links.FEWEST:
                known[first] = tracker
                return
    for name, data in known.items():
        if isinstance(data, Rates):
            nominal = mount.T @ matrix(data.mount)
            if link := vector_links.of_gyro(sensors[first], data, nominal):
                _check(first, name, known, link)
                placed[name] = Placement(mount @ link.turn, link.offset, link.bias)


def _check(
    base: str, name: str, known: Mapping[str, Data], link: Relation, derived: bool = False
) -> None:
    """`derived` says that two directions stand in for the tracker `base`."""
    noise = max(_noise(known[base]), _noise(known[name]))
    if link.signal > _CLEAR_MOTION and link.misfit > max(
        _UNEXPLAINED_SHARE * link.signal, _NOISES * noise
    ):
        referred = derived or any(isinstance(known[n], Directions) for n in (base, name))
        raise InputError(
            f"{name} and {base} do not describe the same motion with any mount or clock offset: "
            f"they differ by {link.misfit / DEG:.2g}° where the motion is {link.signal / DEG:.2g}°;"
            f" check that the files belong together, their units{', [orbit]' * referred} and "
            "their time scales"
        )


def _noise(data: Data) -> float:
    """In radians."""
    if isinstance(data, Rates):
        return float(signals.angle_random_walk(data).max())
    length = np.median(np.linalg.norm(data.ref, axis=1)) if isinstance(data, Fields) else 1.0
    return float(signals.white_noise(data).max() / length)
