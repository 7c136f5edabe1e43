"""Which columns of a table hold what."""

from dataclasses import dataclass, field
from typing import Final

from starloop.bus.errors import InputError, suggest
from starloop.bus.messages import Kind
from starloop.fsw.scenario.data import Column, DataFile
from starloop.tools.files.layout import column_names
from starloop.tools.files.reading.columns.attitudes import noted_order
from starloop.tools.files.reading.columns.flags import is_flag_word, names_validity
from starloop.tools.files.reading.columns.time_columns import add_times, choose_time, time_choices
from starloop.tools.files.reading.columns.values import REFERENCE_WORDS, Match, ValueFinder, Values
from starloop.tools.files.reading.names import (
    Name,
    find_groups,
    listed,
    looks_like,
    word_set,
    words_of,
)
from starloop.tools.files.reading.table import Table
from starloop.tools.files.report import Report
from starloop.tools.files.series import Stated
from starloop.tools.files.subject import Subject

_VALID_WORDS: Final = word_set("valid validity isvalid invalid ok good")
_CHANNEL_NAMES: Final = word_set("channel ch axis channel_id gyro_id")
_STATUS_WORDS: Final = word_set("status quality flag")


@dataclass
class Roles:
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


def message_roles(table: Table, subject: Subject) -> Roles | None:
    """The roles of a table that holds whole messages, as `starloop export` writes them."""
    kind = subject.kind
    fields = _exact_fields(table, kind)
    if any(not field.optional and name not in fields for name, field in kind.fields.items()):
        return None
    values = fields.pop(subject.field)
    stated = Stated(cartesian=True, order="scalar_last", direction="inertial_to_sensor")
    valid = next((name for name in table.names if name.words == ("valid",)), None)
    fields.pop("valid", None)
    return Roles(fields["t"], values, stated, valid, extras=fields, messages=True)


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


class RoleFinder:
    """Takes the columns that the scenario names, and recognises the rest."""

    def __init__(self, table: Table, subject: Subject, spec: DataFile, report: Report) -> None:
        self._table, self._subject, self._spec, self._report = table, subject, spec, report
        self._given, self._finder = spec.columns, ValueFinder(table, subject, spec, report)
        self._sensor = frozenset(words_of(report.name))
        self._headed = any(name.text for name in table.names)

    def fit(self) -> Match | None:
        """How well the table suits the sensor; None if it has nothing for it."""
        try:
            if self._named("values", self._given.values) or self._channel():
                return Match(usual=True)
        except InputError:
            return None
        if not self._headed and self._subject.measures == "attitude":
            return Match(usual=True) if self._finder.unit_quaternion(self._table.names) else None
        return next((values.fit for values in self._finder.candidates()), None)

    def roles(self, epoch: int | None) -> Roles:
        """`epoch` is the scenario's, which can tell formats of time apart."""
        given = self._named("values", self._given.values)
        time, channel = self._time(given, epoch), self._channel()
        values, stated, _ = self._values(given, time, channel)
        if channel and len(values) > 1:
            raise self._report.error(
                f"column {listed([channel])} gives each row one channel, so name one column of "
                f"values, or else use {self._report.option('columns.channel', '')}"
            )
        time = time or add_times(self._table, self._spec, self._report, epoch)
        stated.frame, stated.place = self._table.frame, tuple(name.index for name in values)
        if self._subject.measures == "attitude":
            self._report.use("attitude_form")
            if stated.form == "quaternion":
                self._note_order(stated)
        roles = Roles(time, values, stated, self._valid(stated.words), channel)
        exact = _exact_fields(self._table, self._subject.kind)
        roles.extras = {name: exact[name] for name in self._subject.form.extras if name in exact}
        if "ref" in self._subject.kind.fields and (ref := self._reference(values)):
            roles.extras["ref"] = ref
        self._check_roles(roles)
        return roles

    def _note_order(self, stated: Stated) -> None:
        if not (stated.order or self._spec.quaternion_order):
            stated.order = noted_order(self._table.notes)
            if stated.order:
                note = stated.order.replace("_", " ")
                self._report.assumed.append(f"its quaternions are {note}, as its notes say")

    def _time(self, values: list[Name], epoch: int | None) -> list[Name]:
        """None where the times must come from elsewhere."""
        table, spec, report = self._table, self._spec, self._report
        if spec.period_s or spec.time_file:
            if (own := time_choices(table)) and own[0][0].text:
                key = "period_s" if spec.period_s else "time_file"
                report.warnings.append(
                    f"its times in {listed(own[0])} are not used, as "
                    f"data.{report.name}.{key} is set"
                )
            return []
        if named := self._named("time", self._given.time):
            return named
        first = table.names[0]
        if not first.text and time_choices(table) == [[first]]:
            # A column without a name is the time only if the values can do without it.
            if self._subject.measures == "attitude" and len(table.names) != self._finder.size + 1:
                values = values or self._finder.unit_quaternion(table.names)
            if first in values or len(table.names) == self._finder.size:
                return []
        return choose_time(table, spec, report, epoch)

    def _check_roles(self, roles: Roles) -> None:
        by_role = {"time": roles.time, "values": roles.values, "ref": roles.extras.get("ref", [])}
        by_role["valid"] = [roles.valid] if roles.valid else []
        by_role["channel"] = [roles.channel] if roles.channel else []
        seen: dict[Name, str] = {}
        for role, name in ((role, name) for role, names in by_role.items() for name in names):
            if name in seen:
                what = f"both {seen[name]} and {role}" if seen[name] != role else f"{role} twice"
                raise self._report.error(
                    f"{listed([name])} would be read as {what}; "
                    f"check data.{self._report.name}.columns"
                )
            seen[name] = role

    def _named(self, key: str, wanted: list[Column] | None) -> list[Name]:
        names, found = self._table.names, []
        self._report.use(f"columns.{key}")
        for column in wanted or ():
            if isinstance(column, int):
                matches = names[column - 1 : column]
            else:
                # An array may be named with the groups that hold it.
                texts = column.strip(), column.strip().rpartition("/")[2]
                arrays = ([n for n in names if n.array == text != n.text] for text in texts if text)
                if parts := next(filter(None, arrays), None):
                    found += parts
                    continue
                matches = [name for name in names if name.text == texts[0]]
                matches = matches or [n for n in names if words_of(n.text) == words_of(column)]
                matches = matches or [n for n in names if n.words == words_of(column)]
                matches = matches or [n for n in names if n.text == texts[1]]
            where = f"data.{self._report.name}.columns.{key}"
            if not matches:
                known = dict.fromkeys(name.array or name.text for name in names)
                hint = suggest(str(column), [n for n in known if n and n.isprintable()][:50])
                raise self._report.error(f"has no column {column!r}, which {where} names; {hint}")
            if matches[1:]:
                raise self._report.error(f"has {column!r} twice; give {where} by number")
            found += matches
        return found

    def _channel(self) -> Name | None:
        if not self._subject.has_channels:
            return None
        if self._given.channel is not None:
            named = self._named("channel", [self._given.channel] if self._given.channel else [])
            return named[0] if named else None
        if len(self._named("values", self._given.values)) > 1 or self._finder.candidates():
            return None
        return next((n for n in self._table.names if "_".join(n.words) in _CHANNEL_NAMES), None)

    def _values(self, given: list[Name], time: list[Name], channel: Name | None) -> Values:
        if channel:
            given = given or [self._channel_values([*time, channel])]
            return Values(given, Stated(words=frozenset(given[0].words)))
        rest = [name for name in self._table.names if name not in time]
        if not given and not self._headed and len(rest) == self._finder.size:
            self._report.assumed.append(f"the values are in {listed(rest)}, which have no names")
            given = rest
        return self._finder.given(given) if given else self._finder.choose(time)

    def _channel_values(self, taken: list[Name]) -> Name:
        usual = self._subject.words | {"value"}
        free = [name for name in self._table.names if name not in taken]
        names = [n for n in free if (n.unit or usual & {*n.words}) and not looks_like(n)]
        raw = [name for name in names if "raw" in name.words]
        if len(raw or names) != 1:
            example = next((name.index + 1 for name in [*raw, *names, *free]), 3)
            raise self._report.error(
                f"has no single column of the channels' values among {listed(self._table.names)}; "
                f"name or number it, as in {self._report.option('columns.values', example)}"
            )
        return (raw or names)[0]

    def _reference(self, values: list[Name]) -> list[Name]:
        usual = self._subject.words | REFERENCE_WORDS | self._sensor | {"vec", "vector"}
        groups = (g for g in find_groups(self._table.names) if g.stem & REFERENCE_WORDS)
        picks = (g.pick("xyz", "123", "012") for g in groups if g.stem <= usual)
        found = [picked[1] for picked in picks if picked and not {*picked[1]} & {*values}]
        names = self._named("ref", self._given.ref) or (found[0] if len(found) == 1 else [])
        if len(names) != 3 and (names or found or not self._subject.kind.fields["ref"].optional):
            numbers = ",".join(str(name.index + 1) for name in found[0]) if found else "X,Y,Z"
            option = self._report.option("columns.ref", f"[{numbers}]")
            raise self._report.error(
                f"has no single inertial reference vector among {listed(self._table.names)}; name "
                f"or number its three columns, as in {option}"
            )
        return names

    def _valid(self, stem: frozenset[str]) -> Name | None:
        if self._given.valid is not None:
            named = self._named("valid", [self._given.valid] if self._given.valid else [])
            return named[0] if named else None
        near = stem | self._sensor | self._subject.words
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
