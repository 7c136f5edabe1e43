"""Which table of a file to read, and as which type of sensor."""

from collections.abc import Sequence
from typing import Final, NamedTuple

from starloop.bus.errors import InputError, suggest
from starloop.fsw.scenario.data import DataFile
from starloop.tools.files.reading.columns.roles import RoleFinder, message_roles
from starloop.tools.files.reading.columns.values import Match
from starloop.tools.files.reading.names import looks_like, parse_name, words_of
from starloop.tools.files.reading.table import Table, TableEntry
from starloop.tools.files.report import Report, quoted
from starloop.tools.files.subject import Subject

_LISTED: Final = 30
_MAX_TABLES: Final = 2000


class _Score(NamedTuple):
    """How well a table suits a sensor. The earlier parts count for more."""

    several_rows: bool
    # Its title is not that of a bias, a command or the like.
    plainly_named: bool
    # Its title has the sensor's name.
    own: bool
    fit: Match
    # Its title is that of the type of sensor.
    titled: bool


def choose_table(
    entries: list[TableEntry], subjects: Sequence[Subject], spec: DataFile, report: Report
) -> TableEntry:
    """The one that the scenario names, or else the one that clearly suits best."""
    entry = _choose(entries, subjects, spec, report)
    if not (spec.table or spec.columns.values) and (other := _looks_like(entry, subjects, report)):
        report.warnings.append(
            f"its table {quoted(entry.name)} is named as {other}; if it does hold the "
            f"measurements, say so with {_option(entry, report)}"
        )
    return entry


def _looks_like(entry: TableEntry, subjects: Sequence[Subject], report: Report) -> str | None:
    own = {*words_of(report.name)}.union(*(subject.words for subject in subjects))
    return looks_like(parse_name(0, entry.name), own)


def _choose(
    entries: list[TableEntry], subjects: Sequence[Subject], spec: DataFile, report: Report
) -> TableEntry:
    if not entries:
        raise report.error("holds no table or array of samples")
    if spec.table is not None and entries[0].name:
        report.use("table")
        return _named(entries, spec.table, report)
    if len(entries) == 1:
        return entries[0]
    paths = {str(column).strip("/") for column in spec.columns.values or ()}
    if len(holders := [entry for entry in entries if paths and paths <= {*entry.aliases}]) == 1:
        return holders[0]
    scores = [_score(entry, subjects, spec, report) for entry in entries[:_MAX_TABLES]]
    best = max(filter(None, scores), default=None)
    fitting = [entry for entry, score in zip(entries, scores, strict=False) if score == best]
    if best and len(fitting) == 1:
        others = [
            entry
            for entry, score in zip(entries, scores, strict=False)
            if score
            and score != best
            and score.plainly_named
            and (score.fit.rank or not best.fit.rank)
        ]
        if others:
            report.assumed.append(
                f"the table {quoted(fitting[0].name)}, which suits better than {_listed(others)}; "
                f"or use {_option(others[0], report)}"
            )
        return fitting[0]
    what = " or ".join(dict.fromkeys(subject.form.what for subject in subjects))
    cause = f"has several tables with the {what}" if best else f"has no table with the usual {what}"
    raise report.error(f"{cause}: {_listed(fitting)}; choose as in {_option(fitting[0], report)}")


def _listed(entries: list[TableEntry]) -> str:
    more = f" and {len(entries) - _LISTED} more" if entries[_LISTED:] else ""
    return ", ".join(quoted(entry.name) for entry in entries[:_LISTED]) + more


def _option(entry: TableEntry, report: Report) -> str:
    name = entry.name if entry.name.isprintable() else "..."
    return report.option("table", name if name[:1].isalpha() or name[:1] == "/" else f'"{name}"')


def _named(entries: list[TableEntry], wanted: str, report: Report) -> TableEntry:
    def plain(name: str) -> str:
        return name.strip("/ ").casefold()

    for found in (
        [entry for entry in entries if entry.name == wanted],
        [entry for entry in entries if plain(entry.name) == plain(wanted)],
        [entry for entry in entries if plain(wanted) in map(plain, entry.aliases)],
    ):
        if found:
            return found[0]
    names = [entry.name for entry in entries[:200] if entry.name.isprintable()]
    raise report.error(
        f"has no table {quoted(wanted)}, which data.{report.name}.table names, but "
        f"{_listed(entries)}; {suggest(wanted, names)}"
    )


def _score(
    entry: TableEntry, subjects: Sequence[Subject], spec: DataFile, report: Report
) -> _Score | None:
    """None if the table holds nothing for the sensor."""
    try:
        table = entry.open(report.scratch())
    except InputError as error:
        if "limit" in str(error):
            raise
        return None
    title = {*words_of(entry.name)}
    found, plainly_named = [], not _looks_like(entry, subjects, report)
    for subject in subjects:
        if (fit := RoleFinder(table, subject, spec, report.scratch()).fit()) is not None:
            own = bool(report.name) and {*words_of(report.name)} <= title
            titled = bool(title & (subject.sensor_names | {w for w in subject.words if w[2:]}))
            # The title speaks only for columns whose own names do not.
            fit = fit._replace(own=False, usual=fit.usual or fit.own or titled, plain=False)
            found.append(
                _Score(
                    len(table.sample.lines) > 1,
                    plainly_named,
                    own,
                    fit,
                    bool(title & subject.sensor_names),
                )
            )
    return max(found, default=None)


def choose_subject(
    table: Table, subjects: Sequence[Subject], spec: DataFile, report: Report
) -> Subject:
    """The type of sensor whose usual columns the table has. The sensor's name settles a tie."""
    if len(subjects) == 1:
        return subjects[0]
    fits = [(s, RoleFinder(table, s, spec, report.scratch()).fit()) for s in subjects]
    possible = [(subject, fit) for subject, fit in fits if fit is not None]
    name = {*words_of(report.name)}
    found = [subject for subject, _ in possible if name & subject.sensor_names]
    found = found or [subject for subject in subjects if message_roles(table, subject)]
    found = found or [subject for subject, fit in possible if fit.usual]
    found = found or [subject for subject, fit in possible if fit.plain]
    attitudes = [subject for subject in found if subject.measures == "attitude"]
    if attitudes and all(subject.measures in ("attitude", "rate") for subject in found):
        found = attitudes[:1]  # a tracker often gives its own rates too
    if len(found) != 1:
        types = [subject.kind.name for subject in found or subjects]
        cause = "has columns for several" if found else "does not show which is meant of the"
        raise report.error(
            f"{cause} types of sensor ({', '.join(types)}); call the sensor after its type, as in "
            f"--data {types[0]}1=FILE, or give a scenario"
        )
    report.assumed.append(f"it is of the type {found[0].kind.name}, by its name and its columns")
    return found[0]
