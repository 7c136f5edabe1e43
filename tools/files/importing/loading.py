"""Reading one file, whose format is told by its content."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Final

from starloop.fsw.scenario.data import DataFile
from starloop.tools.files.importing import rows
from starloop.tools.files.reading.binary.formats import binary_format
from starloop.tools.files.reading.binary.image_folder import image_tables
from starloop.tools.files.reading.columns.choice import choose_subject, choose_table
from starloop.tools.files.reading.columns.roles import RoleFinder, message_roles
from starloop.tools.files.reading.columns.table_reader import export_epoch, read_table
from starloop.tools.files.reading.ephemeris.aem import join_segments, read_kvn
from starloop.tools.files.reading.ephemeris.aem_xml import read_xml
from starloop.tools.files.reading.ephemeris.stk import read_stk
from starloop.tools.files.reading.input_file import InputFile, open_input
from starloop.tools.files.reading.lists import spread_lists
from starloop.tools.files.reading.table import Table, TableEntry
from starloop.tools.files.reading.text import nasa42
from starloop.tools.files.reading.text.delimited import read_delimited
from starloop.tools.files.reading.text.json_tables import json_tables
from starloop.tools.files.report import Report, quoted
from starloop.tools.files.series import Series
from starloop.tools.files.subject import TRUTH, Subject, all_sensors
from starloop.tools.files.times import SECOND
from starloop.tools.images.reading import image_files
from starloop.tools.progress import progress

_KVN: Final = re.compile(r"^[ \t]*+CCSDS_[A-Z]{3}_VERS", re.M | re.I)
_STK: Final = re.compile(r"^[ \t]*+(stk\.v\.\d|begin[ \t]+attitude)", re.M | re.I)
_COMMENTS: Final = re.compile(r"(?:\s*+(?:#|//|```).*+)*+\s*+")
_JSON: Final = re.compile(r"\{|\[\s*+[\[{\]]")


def read_series(
    name: str,
    path: Path,
    subject: Subject | None = None,
    spec: DataFile | None = None,
    overridden: Collection[str] = (),
    epoch: int | None = None,
) -> Series:
    """The usable rows of the file of the sensor `name`, or of `truth`, in order of time.

    It needs no scenario: without a `subject`, the type of sensor is told by the file and the name.
    The result has the type in `kind.name`, the times in `ns`, the file's numbers in `["values"]`
    (an attitude of any form as quaternions), the unit and conventions that the file states in
    `stated`, and all that was assumed in `report`. What only a gyro and quaternions together can
    tell is left to `importer.settle`.

    `overridden` are the keys of `spec` that the command line set. `epoch` is an instant near the
    data, if one is known, which tells formats of time apart.
    """
    subjects = [subject] if subject else [TRUTH] if name == "truth" else all_sensors()
    spec = spec or DataFile()
    with (
        progress(f"reading {path.name}") as done,
        open_input(spec, Report(name, path, given=spec.given()), done) as source,
    ):
        series = _Reader(source, subjects, overridden, epoch).read()
    series.report.topic = series.subject.topic(name)
    rows.clean(series)
    series.ns += round(series.spec.time_offset_s * SECOND)
    series.report.use("time_offset_s")
    return series


@dataclass
class _Reader:
    source: InputFile
    subjects: Sequence[Subject]
    overridden: Collection[str]
    epoch: int | None

    def read(self) -> Series:
        source, spec, report = self.source, self.source.spec, self.source.report
        if form := binary_format(source):
            return form.guarded(source, lambda: self._from_tables(form.tables(source)))
        if source.is_folder and image_files(source.path) and not any(source.path.glob("*.42")):
            return self._from_tables(image_tables(source))
        if source.is_folder:
            return self._from_tables(nasa42.folder_tables(source))
        text = source.text
        head = text.head[:8192]
        content = _COMMENTS.sub("", head, count=1)
        attitude = next((s for s in self.subjects if s.measures == "attitude"), self.subjects[0])
        if content.startswith("<"):
            return join_segments(read_xml(text, report), attitude, spec, report)
        if _KVN.search(head):
            return join_segments(read_kvn(text, report), attitude, spec, report)
        if _STK.search(head):
            return read_stk(text, attitude, spec, report)
        if _JSON.match(content) and not spec.header_line:
            fields = {k: f for subject in self.subjects for k, f in subject.kind.fields.items()}
            return self._from_tables(json_tables(source, fields))
        entries = nasa42.tables(source) or [TableEntry("", partial(read_delimited, text, spec))]
        return self._from_tables(entries)

    def _from_tables(self, entries: list[TableEntry]) -> Series:
        spec, report = self.source.spec, self.source.report
        entries = [entry._replace(open=partial(self._open, entry)) for entry in entries]
        entry = choose_table(entries, self.subjects, spec, report)
        if entries[1:]:
            report.read.append(f"the table {quoted(entry.name)}")
            report.context += f", table {quoted(entry.name)}"
        table = entry.open(report)
        if not table.sample.lines:
            raise report.refusal("has no rows")
        series = self._from_table(table, choose_subject(table, self.subjects, spec, report))
        series.stated.place = (entry.name, *series.stated.place)
        return series

    def _open(self, entry: TableEntry, report: Report) -> Table:
        table = entry.open(report)
        spread_lists(table)
        if self.source.spec.time_file:
            table.times = partial(self._times, Path(self.source.spec.time_file).expanduser())
        return table

    def _times(self, path: Path) -> tuple[Table, Report]:
        """A file of times is looked for beside the data first."""
        beside = self.source.report.path.parent / path
        other = self.source.other(beside if beside.exists() else path)
        spec = DataFile(decimal=self.source.spec.decimal)
        return read_delimited(other.text, spec, other.report), other.report

    def _from_table(self, table: Table, subject: Subject) -> Series:
        spec, report = self.source.spec, self.source.report
        roles = None if "columns" in self.overridden else message_roles(table, subject)
        own_epoch = export_epoch(table, roles, report) if roles else None
        if own_epoch is not None:
            # The scenario describes the mission's files; on an export it would apply twice.
            spec = DataFile().model_copy(update={k: getattr(spec, k) for k in self.overridden})
        elif spec.columns.model_dump(exclude_none=True):
            roles = None
        if roles:
            report.read.append("Starloop's own messages, in SI units")
            times = {
                "time_format": spec.time_format or "elapsed",
                "time_unit": spec.time_unit or "s",
            }
            spec = spec.model_copy(update=times)
        roles = roles or RoleFinder(table, subject, spec, report).roles(self.epoch)
        series = read_table(table, roles, subject, spec, report, self.epoch)
        if own_epoch is not None and not series.absolute:
            series.ns += own_epoch
            series.absolute, series.epoch = True, own_epoch
        return series
