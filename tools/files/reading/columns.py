"""Which columns of a table hold what."""

from dataclasses import dataclass, field
from typing import Final

from starloop.bus.errors import suggest
from starloop.bus.messages import Kind
from starloop.fsw.scenario.data import Column, Columns
from starloop.tools.files.layout import column_names
from starloop.tools.files.reading.flags import is_flag_word, names_validity
from starloop.tools.files.reading.names import (
    Group,
    Name,
    find_groups,
    listed,
    word_set,
    words_of,
)
from starloop.tools.files.reading.table import Table
from starloop.tools.files.reading.time_columns import find_time
from starloop.tools.files.report import Report
from starloop.tools.files.series import Stated

RATE_WORDS: Final = word_set("w ω om omega rate rates angvel velocity vel speed")
INCREMENT_WORDS: Final = word_set("d δ delta dtheta dangle dang inc incr increment increments")
TOTAL_WORDS: Final = word_set("accumulated accum cumulative cum total integrated counter")
COUNT_WORDS: Final = word_set("count counts cnt cts")
ANGLE_WORDS: Final = word_set("angle angles theta θ") | COUNT_WORDS | INCREMENT_WORDS | TOTAL_WORDS
VALUE_FIELDS: Final = {"gyro": "rate", "tracker": "q", "truth": "q"}  # for the others, obs

_QUATERNION_WORDS: Final = word_set("q quat quaternion att attitude orientation")
_KIND_WORDS: Final = {
    "gyro": word_set("g gyr gyro gyroscope imu iru angular ch channel") | RATE_WORDS | ANGLE_WORDS,
    "tracker": _QUATERNION_WORDS,
    "truth": _QUATERNION_WORDS,
    "sun": word_set("s sun css fss obs"),
    "mag": word_set("b m mag magnetic magnetometer field mtm tam obs"),
    "star": word_set("star obs"),
}
_QUANTITIES: Final = {"gyro": ("rate", "angle"), "mag": ("field",)}
_REFERENCE_WORDS: Final = word_set("ref reference eci inertial j2000 icrf gcrf igrf model")
_OTHER_WORDS: Final = word_set(
    "bias drift sigma std var cov dot err error cmd command target temp temperature acc accel "
    "acceleration wheel rw pos position valid reset"
)
_VALID_WORDS: Final = word_set("valid validity isvalid invalid ok good")
_CHANNEL_NAMES: Final = word_set("channel ch axis channel_id gyro_id")
_STATUS_WORDS: Final = word_set("status quality flag")


@dataclass
class Layout:
    """`extras` are optional fields of the message. `messages`: the table is Starloop's own."""

    time: list[Name]
    values: list[Name]
    stated: Stated
    valid: Name | None = None
    channel: Name | None = None
    extras: dict[str, list[Name]] = field(default_factory=dict)
    messages: bool = False

    def used(self) -> list[Name]:
        extras = (name for names in self.extras.values() for name in names)
        return [*self.time, *self.values, *filter(None, (self.valid, self.channel)), *extras]


def message_layout(table: Table, kind: Kind) -> Layout | None:
    """The layout of a table that holds whole messages, as `starloop export` writes them."""
    fields = _exact_fields(table, kind)
    if any(not field.optional and name not in fields for name, field in kind.fields.items()):
        return None
    values = fields.pop(VALUE_FIELDS.get(kind.name, "obs"))
    stated = Stated(cartesian=True, order="scalar_last", direction="inertial_to_sensor")
    valid = next((name for name in table.names if name.words == ("valid",)), None)
    fields.pop("valid", None)
    return Layout(fields["t"], values, stated, valid, extras=fields, messages=True)


def _exact_fields(table: Table, kind: Kind) -> dict[str, list[Name]]:
    """The fields whose columns all have their names in an export, in any case or spacing."""
    by_words = {name.words: name for name in table.names if name.unit is None}
    by_words |= {words_of(name.text): name for name in table.names}  # arrival_t is not in tesla
    found = {}
    for spec in kind.fields.values():
        names = [by_words.get(words_of(column)) for column in column_names(spec)]
        if all(names):
            found[spec.name] = list(filter(None, names))
    return found


class Finder:
    """Takes the columns that the scenario names, and recognises the rest."""

    def __init__(self, table: Table, kind: Kind, given: Columns, report: Report) -> None:
        self._table, self._kind, self._given, self._report = table, kind, given, report
        self._groups = find_groups(table.names)
        self._sensor = frozenset(words_of(report.name))

    def layout(self) -> Layout:
        time = self._named("time", self._given.time) or find_time(self._table, self._report)
        if not time:
            raise self._missing("time", "time", "1")
        channel = self._channel() if self._kind.name == "gyro" else None
        values, stated = self._values(time, channel)
        if channel and len(values) > 1:
            raise self._report.error(
                f"column {listed([channel])} gives each row one channel, so name one column of "
                f"values, or else use {self._report.option('columns.channel', '')}"
            )
        layout = Layout(time, values, stated, self._valid(stated.words), channel)
        exact = _exact_fields(self._table, self._kind)
        # Not sigma or a rate: without a unit in its name, another tool's could be in any.
        for name in ("n_stars", "taste", "inv_cov", "star_ids", "star_obs", "star_ref", "star_id"):
            if name in exact:
                layout.extras[name] = exact[name]
        if "ref" in self._kind.fields and (ref := self._reference()):
            layout.extras["ref"] = ref
        return layout

    def _named(self, key: str, wanted: list[Column] | None) -> list[Name]:
        names, found = self._table.names, []
        for column in wanted or ():
            if isinstance(column, int):
                matches = names[column - 1 : column]
            else:
                matches = [name for name in names if name.text == column.strip()]
                matches = matches or [n for n in names if words_of(n.text) == words_of(column)]
                matches = matches or [n for n in names if n.words == words_of(column)]
            where = f"data.{self._report.name}.columns.{key}"
            if not matches:
                hint = suggest(str(column), [name.text for name in names[:50] if name.text])
                raise self._report.error(f"has no column {column!r}, which {where} names; {hint}")
            if matches[1:]:
                raise self._report.error(f"has {column!r} twice; give {where} by number")
            found += matches
        return found

    def _missing(self, what: str, key: str, example: str) -> Exception:
        return self._report.error(
            f"has no {what} among its columns ({listed(self._table.names)}); name or number "
            f"them with {self._report.option(f'columns.{key}', example)}"
        )

    def _channel(self) -> Name | None:
        if self._given.channel is not None:
            named = self._named("channel", [self._given.channel] if self._given.channel else [])
            return named[0] if named else None
        if len(self._given.values or ()) > 1 or self._candidates():
            return None
        return next((n for n in self._table.names if "_".join(n.words) in _CHANNEL_NAMES), None)

    def _values(self, time: list[Name], channel: Name | None) -> tuple[list[Name], Stated]:
        size = 4 if "q" in self._kind.fields else 3
        values = self._named("values", self._given.values)
        if channel:
            values = values or [self._channel_values([*time, channel])]
            return values, Stated(words=frozenset(values[0].words))
        if not values and not any(name.text for name in self._table.names):
            values = [name for name in self._table.names if name not in time]
            values = values if len(values) == size else []
        if values:
            if len(values) != size and (self._kind.name != "gyro" or len(values) < size):
                raise self._report.error(f"needs {size} columns of values, not {listed(values)}")
            for names, stated in filter(None, map(self._read_group, find_groups(values))):
                if stated.order and len(names) == size:
                    stated.file_order = [names.index(name) for name in values]
                    return names, stated
            words = frozenset.intersection(*(frozenset(name.words) for name in values))
            return values, Stated(words=words)
        candidates = self._candidates()
        example = str(list(range(2, 2 + size))).replace(" ", "")
        if not candidates:
            what = "quaternion" if size == 4 else f"three axes of a {self._kind.name} sensor"
            raise self._missing(what, "values", example)
        if candidates[1:]:
            sets = "; ".join(listed(names) for names, _ in candidates[:5])
            numbers = str([name.index + 1 for name in candidates[0][0]]).replace(" ", "")
            option = self._report.option("columns.values", numbers)
            raise self._report.error(f"has several sets of values ({sets}); choose as in {option}")
        return candidates[0]

    def _read_group(self, group: Group) -> tuple[list[Name], Stated] | None:
        stated = Stated(words=group.stem)
        if "q" in self._kind.fields:
            if picked := group.pick("xyzw", "123w", "xyz0", "xyz4", "012w"):
                stated.order = "scalar_last"
                stated.file_order = sorted(range(4), key=[n.index for n in picked[1]].__getitem__)
            picked = picked or group.pick("0123", "1234")
            return picked and (picked[1], stated)
        if picked := group.pick("xyz"):
            stated.cartesian = True
            return picked[1], stated
        names = group.numbered()
        return (names, stated) if names and (self._kind.name == "gyro" or len(names) == 3) else None

    def _candidates(self) -> list[tuple[list[Name], Stated]]:
        """The sets of columns that are most like this sensor's."""
        ranked: dict[tuple[bool, ...], list[tuple[list[Name], Stated]]] = {}
        quantities = _QUANTITIES.get(self._kind.name, ())
        foreign = frozenset.union(*_KIND_WORDS.values()) - _KIND_WORDS[self._kind.name]
        for names, stated in filter(None, map(self._read_group, self._groups)):
            words, unit = stated.words, names[0].unit
            unwanted = _OTHER_WORDS | (_REFERENCE_WORDS if "ref" in self._kind.fields else set())
            if (words - self._sensor) & unwanted:
                continue
            if unit and unit.quantity not in quantities and not unit.counts:
                continue
            usual = bool(words & _KIND_WORDS[self._kind.name])
            own = bool(self._sensor) and self._sensor <= words
            if usual or own or not words & foreign:
                rank = (own, usual, bool(unit or not words))
                ranked.setdefault(rank, []).append((names, stated))
        return ranked[max(ranked)] if ranked else []

    def _channel_values(self, taken: list[Name]) -> Name:
        usual = _KIND_WORDS["gyro"] | {"value"}
        names = [name for name in self._table.names if name not in taken]
        names = [
            n for n in names if (n.unit or usual & {*n.words}) and not _OTHER_WORDS & {*n.words}
        ]
        raw = [name for name in names if "raw" in name.words]
        if len(raw or names) != 1:
            raise self._missing("single column of the channels' values", "values", "3")
        return (raw or names)[0]

    def _reference(self) -> list[Name]:
        groups = (
            g for g in self._groups if g.stem & _REFERENCE_WORDS and not g.stem & _OTHER_WORDS
        )
        usual = _KIND_WORDS[self._kind.name] | _REFERENCE_WORDS | self._sensor | {"vec", "vector"}
        found = [
            picked[1] for g in groups if g.stem <= usual and (picked := g.pick("xyz", "123", "012"))
        ]
        names = self._named("ref", self._given.ref) or (found[0] if len(found) == 1 else [])
        if not names and (found or not self._kind.fields["ref"].optional):
            raise self._missing("single inertial reference vector", "ref", "[5,6,7]")
        return names

    def _valid(self, stem: frozenset[str]) -> Name | None:
        if self._given.valid is not None:
            named = self._named("valid", [self._given.valid] if self._given.valid else [])
            return named[0] if named else None
        near = stem | self._sensor | _KIND_WORDS[self._kind.name] | {self._kind.name}
        allowed = near | _VALID_WORDS | _STATUS_WORDS | {"is", "data", "st", "str"}
        related = [n for n in self._table.names if {*n.words} <= allowed and self._table.cells(n)]
        statuses = [name for name in related if _STATUS_WORDS & {*name.words}]
        found = [name for name in related if _VALID_WORDS & {*name.words}]
        # A status of 0 may mean either, so only words make it a flag.
        found = found or [
            name
            for name in statuses
            if all(map(is_flag_word, cells := self._table.cells(name)))
            or any(map(names_validity, cells))
        ]
        if statuses and not found:
            column = self._report.option("columns.valid", statuses[0].text)
            values = self._report.option("valid_values", f'["{self._table.cells(statuses[0])[0]}"]')
            self._report.assumed.append(
                f"every row is valid, whatever {listed(statuses[:1])} says; or {column} {values}"
            )
        return max(found, key=lambda name: len(near & {*name.words}), default=None)
