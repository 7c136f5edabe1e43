"""How the fields of a message become the columns of a table."""

from typing import Final

from starloop.bus.messages import Field

UTC_COLUMN: Final = "utc"


def column_names(field: Field) -> list[str]:
    """A column for each part of a fixed list. Any other field has one."""
    return [f"{field.name}_{part}" for part in field.parts] or [field.name]
