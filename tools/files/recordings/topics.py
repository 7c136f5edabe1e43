"""Choosing topics by name."""

from collections.abc import Collection
from fnmatch import fnmatchcase

from starloop.bus.errors import InputError, suggest


def choose_topics(patterns: Collection[str], known: Collection[str]) -> list[str]:
    """The topics that the patterns name: `tracker/st1`, a family `tracker`, or `tracker/st*`."""
    chosen: set[str] = set()
    for given in patterns:
        for pattern in [given] if given in known else given.split(","):
            matches = {topic for topic in known if names_topic(pattern, topic)}
            if not matches:
                raise InputError(f"--topic {pattern}: no such topic; {suggest(pattern, known)}")
            chosen |= matches
    return sorted(chosen)


def names_topic(pattern: str, topic: str) -> bool:
    return pattern.rstrip("/") in (topic, topic.partition("/")[0]) or fnmatchcase(topic, pattern)
