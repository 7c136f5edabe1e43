"""Whether two recordings hold the same messages, and if not, where they part and by how much."""

import hashlib
import json
import math
from collections.abc import Collection, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

from starloop.bus.codec import MalformedError, unpack_untrusted
from starloop.bus.messages import Message, kind_of
from starloop.bus.recording import Entry, Recording
from starloop.bus.recording.provenance import platform_changes
from starloop.fsw.units import ARCSEC
from starloop.tools.files.recordings.origin import recorded_scenario


@dataclass
class Difference:
    """How one topic differs. Messages are paired by `t`; angles are between valid `q`s."""

    first_t_s: float | None = None
    first_fields: list[str] = field(default_factory=list)
    paired: int = 0
    changed: int = 0
    only_in_first: int = 0
    only_in_second: int = 0
    first_arcsec: float | None = None
    max_arcsec: float | None = None
    max_t_s: float | None = None
    rms_arcsec: float | None = None
    # The largest difference in any other field, as a share of that field's size. It is infinite
    # where a flag, a count, a text or the shape differs.
    max_relative: float = 0.0
    max_relative_field: str | None = None


@dataclass(frozen=True)
class Tolerance:
    """`arcsec` is for the angle between quaternions; by default `relative` is, in radians."""

    relative: float = 0.0
    arcsec: float | None = None

    def admits(self, found: Difference) -> bool:
        arcsec = self.relative / ARCSEC if self.arcsec is None else self.arcsec
        return (
            not (found.only_in_first or found.only_in_second)
            and found.max_relative <= self.relative
            and (found.max_arcsec or 0.0) <= arcsec
        )


def compare(
    first: Recording, second: Recording, topics: Collection[str], tolerance: Tolerance | None = None
) -> dict[str, Any]:
    """Compare each topic's payloads in order; how the topics interleave does not matter."""
    digests = _digests(first, topics), _digests(second, topics)
    differences = {
        topic: _measure(first.entries([topic]), second.entries([topic]))
        for topic in sorted(topics)
        if digests[0][topic] != digests[1][topic]
    }
    times = [found.first_t_s for found in differences.values() if found.first_t_s is not None]
    attitude = differences.get(
        "attitude", Difference(max_arcsec=0.0 if "attitude" in topics else None)
    )
    scenarios = (json.loads(recorded_scenario(each).to_json()) for each in (first, second))
    beyond = [t for t, found in differences.items() if not (tolerance and tolerance.admits(found))]
    changes = platform_changes(first.platform, second.platform)
    if first.product_version != second.product_version:
        changes["starloop"] = [first.product_version, second.product_version]
    return {
        "identical": not differences,
        "within_tolerance": not beyond,
        "tolerance": tolerance and asdict(tolerance),
        "topics_beyond_tolerance": beyond,
        "first_t_s": min(times, default=None),
        "max_attitude_arcsec": attitude.max_arcsec,
        "identical_topics": {t: digests[0][t][0] for t in sorted(topics) if t not in differences},
        "differing_topics": {topic: asdict(found) for topic, found in differences.items()},
        "scenario_changes": dict(_changes("", *scenarios)),
        "platform_changes": changes,
        "platform_recorded": [bool(first.platform), bool(second.platform)],
    }


def reproducible_topics(*recordings: Recording) -> list[str]:
    """The topics that hold no wall-clock values."""
    topics = {topic for recording in recordings for topic in recording.topics}
    return sorted(topic for topic in topics if (kind := kind_of(topic)) and kind.reproducible)


def _digests(recording: Recording, topics: Collection[str]) -> dict[str, tuple[int, bytes]]:
    hashes = {topic: hashlib.sha256() for topic in topics}
    counts = dict.fromkeys(topics, 0)
    for topic, _, payload in recording.entries(counts):
        hashes[topic].update(payload)
        counts[topic] += 1
    return {topic: (counts[topic], hashes[topic].digest()) for topic in topics}


def _pairs(
    first: Iterator[Entry], second: Iterator[Entry]
) -> Iterator[tuple[float, bytes | None, bytes | None]]:
    a, b = next(first, None), next(second, None)
    while a or b:
        if a and b and a.t == b.t:
            yield a.t, a.payload, b.payload
            a, b = next(first, None), next(second, None)
        elif a and (not b or a.t < b.t):
            yield a.t, a.payload, None
            a = next(first, None)
        elif b:
            yield b.t, None, b.payload
            b = next(second, None)


def _measure(first: Iterator[Entry], second: Iterator[Entry]) -> Difference:
    found, squares, angles = Difference(), 0.0, 0
    for t, a, b in _pairs(first, second):
        is_first = a != b and found.first_t_s is None
        if is_first:
            found.first_t_s = t
        if a is None or b is None:
            found.only_in_first += b is None
            found.only_in_second += a is None
            continue
        found.paired += 1
        found.changed += a != b
        one, other = _decode(a), _decode(b)
        angle = _angle_arcsec(one, other)
        if is_first:
            found.first_fields = [k for k in one | other if one.get(k) != other.get(k)]
            found.first_arcsec = angle
        if a != b:
            _note_largest(found, one, other, skip="q" if angle is not None else None)
        if angle is not None:
            squares, angles = squares + angle**2, angles + 1
            if found.max_arcsec is None or angle > found.max_arcsec:
                found.max_arcsec, found.max_t_s = angle, t
    found.rms_arcsec = math.sqrt(squares / angles) if angles else None
    return found


def _note_largest(found: Difference, one: Message, other: Message, skip: str | None) -> None:
    if not (one and other):  # one of them is malformed
        found.max_relative = math.inf
    for name in one | other:
        if (
            name != skip
            and (share := _relative(one.get(name), other.get(name))) > found.max_relative
        ):
            found.max_relative, found.max_relative_field = share, name


def _relative(one: Any, other: Any) -> float:
    """The largest difference of two numbers, vectors or matrices, over their largest element."""
    if one == other:
        return 0.0
    xs, ys = (value if isinstance(value, list) else [value] for value in (one, other))
    if len(xs) != len(ys) or not all(type(value) is float for value in (*xs, *ys)):
        return math.inf
    # Two NaNs count as equal.
    steps = [abs(x - y) for x, y in zip(xs, ys, strict=True) if x != y and (x == x or y == y)]
    if not all(map(math.isfinite, steps)):
        return math.inf
    size = max(filter(math.isfinite, map(abs, (*xs, *ys))), default=0.0)
    return max(steps, default=0.0) / size if size else 0.0


def _decode(payload: bytes) -> Message:
    try:
        return unpack_untrusted(payload)
    except MalformedError:
        return {}


def _angle_arcsec(one: Message, other: Message) -> float | None:
    """The rotation between two attitudes, from the chord, which is exact for tiny angles too."""
    if one.get("valid") is False or other.get("valid") is False:
        return None
    try:
        norms = math.hypot(*one["q"]), math.hypot(*other["q"])
        p, q = [x / norms[0] for x in one["q"]], [x / norms[1] for x in other["q"]]
        chord = min(math.dist(p, q), math.dist(p, [-x for x in q]))
    except (KeyError, TypeError, ValueError, ZeroDivisionError):
        return None
    return 4 * math.asin(chord / 2) / ARCSEC if math.isfinite(chord) else None


def _changes(key: str, one: Any, other: Any) -> Iterator[tuple[str, list[Any]]]:
    if isinstance(one, dict) and isinstance(other, dict):
        for name in one | other:
            yield from _changes(f"{key}.{name}" if key else name, one.get(name), other.get(name))
    elif one != other:
        yield key, [one, other]


def describe(result: dict[str, Any]) -> str:
    """The comparison as text."""
    same, differing = result["identical_topics"], result["differing_topics"]
    if result["identical"]:
        return f"identical: {sum(same.values())} messages on {len(same)} topics"
    when = "" if result["first_t_s"] is None else f" from t = {result['first_t_s']:.10g} s"
    lines = [f"{'within the tolerance, but ' * result['within_tolerance']}different{when}"]
    for topic, found in differing.items():
        beyond = result["tolerance"] and topic in result["topics_beyond_tolerance"]
        verdict = "beyond the tolerance; " if beyond else ""
        lines += [f"  {topic}: {verdict}{_describe_topic(Difference(**found))}"]
    if same:
        lines += [f"same: {', '.join(same)}"]
    for key, values in result["scenario_changes"].items():
        one, other = (_short(json.dumps(value, ensure_ascii=False)) for value in values)
        lines += [f"scenario: {key} is {one} in the first and {other} in the second"]
    return "\n".join([*lines, *_describe_platforms(result)])


def _describe_platforms(result: dict[str, Any]) -> list[str]:
    """Whether the two recordings could be expected to agree to the last bit."""
    changes = dict(result["platform_changes"])
    versions = changes.pop("starloop", None)
    lines = [
        f"platform: {name} is {one or 'unset'} in the first and {other or 'unset'} in the second"
        for name, (one, other) in changes.items()
    ]
    recorded = zip(("first", "second"), result["platform_recorded"], strict=True)
    lines += [
        f"platform: the {which} does not record its library versions and CPU"
        for which, known in recorded
        if not known
    ]
    if versions:
        return [
            *lines,
            f"version: Starloop {versions[0]} wrote the first, and {versions[1]} the second. "
            "Another version may well give other results, whatever the platform.",
        ]
    if not lines:
        return ["platform: the library versions and the CPU are the same"]
    if not result["tolerance"]:
        lines += ["Another platform moves the last bits; to allow for that, use --tolerance 1e-6"]
    return lines


def _describe_topic(found: Difference) -> str:
    if found.first_t_s is None:
        return "the messages differ"
    fields = f" ({', '.join(found.first_fields)})" if found.first_fields else ""
    parts = [f"parts at t = {found.first_t_s:.10g} s{fields}"]
    if found.changed:
        parts += [f"{found.changed} of {found.paired} messages differ"]
    if found.max_arcsec:
        parts += [
            f"at most {found.max_arcsec:.4g} arcsec, at t = {found.max_t_s:.10g} s, "
            f"and {found.rms_arcsec:.4g} arcsec RMS"
        ]
    if found.max_relative_field:
        share = found.max_relative
        how = f"by {share:.2g} of its size" if math.isfinite(share) else "outright"
        parts += [f"{found.max_relative_field} differs {how}"]
    for count, which in ((found.only_in_first, "first"), (found.only_in_second, "second")):
        if count:
            parts += [f"{count} only in the {which}"]
    return "; ".join(parts)


def _short(text: str) -> str:
    return text if len(text) <= 40 else text[:39] + "…"
