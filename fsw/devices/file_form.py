"""How users' files hold a type of sensor. `starloop import` reads by these declarations."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FileForm:
    """Words are in lower case, with spaces between them. The type's own name always counts."""

    what: str = "measurement"
    """What its columns hold, for messages to the user."""
    words: str = ""
    """Words that are usual in the names of those columns."""
    sensor_names: str = ""
    """What people call such a sensor."""
    units: tuple[str, ...] = ()
    """Units in which files give it, the most usual first. By default, that of its messages."""
    lengths: tuple[float, float] | None = None
    """The span of a vector's length in SI units, from which a unit that is not stated is told."""
    lengths_of: str = ""
    """What has such a length."""
    extras: tuple[str, ...] = ()
    """Optional fields that any file may hold, under the names that an export gives them."""
