"""Reading one file, whose format is told by its content."""

import re
from collections.abc import Collection
from typing import Final

from starloop.bus.messages import Kind
from starloop.fsw.scenario.data import DataFile
from starloop.tools.files.reading.aem import join_segments
from starloop.tools.files.reading.aem_kvn import read_kvn
from starloop.tools.files.reading.aem_xml import read_xml
from starloop.tools.files.reading.columns import Finder, message_layout
from starloop.tools.files.reading.delimited import read_delimited
from starloop.tools.files.reading.jsonl import read_jsonl
from starloop.tools.files.reading.stk import read_stk
from starloop.tools.files.reading.table import Table
from starloop.tools.files.reading.telemetry import export_epoch, read_table
from starloop.tools.files.reading.text import open_text
from starloop.tools.files.report import Report
from starloop.tools.files.series import Series
from starloop.tools.progress import progress

_KVN: Final = re.compile(r"^[ \t]*+CCSDS_[A-Z]{3}_VERS", re.M | re.I)
_STK: Final = re.compile(r"^[ \t]*+(stk\.v\.\d|begin[ \t]+attitude)", re.M | re.I)
_COMMENTS: Final = re.compile(r"(?:\s*+(?:#|//|```).*+)*+\s*+")
_JSON: Final = re.compile(r"\{|\[\s*+[\[{]")


def load_series(
    kind: Kind, spec: DataFile, overridden: Collection[str], report: Report, epoch: int | None
) -> Series:
    """`overridden` are the keys of `spec` that the command line set."""
    with (
        progress(f"reading {report.path.name}") as done,
        open_text(spec.encoding, report, done) as text,
    ):
        head = text.head[:8192]
        content = _COMMENTS.sub("", head, count=1)
        if content.startswith("<"):
            return join_segments(read_xml(text, report), kind, spec, report)
        if _KVN.search(head):
            return join_segments(read_kvn(text, report), kind, spec, report)
        if _STK.search(head):
            return read_stk(text, kind, spec, report)
        table = (
            read_jsonl(text, kind, report) if _JSON.match(content) else read_delimited(text, report)
        )
        return _from_table(table, kind, spec, overridden, report, epoch)


def _from_table(
    table: Table,
    kind: Kind,
    spec: DataFile,
    overridden: Collection[str],
    report: Report,
    epoch: int | None,
) -> Series:
    layout = None if "columns" in overridden else message_layout(table, kind)
    own_epoch = export_epoch(table, layout, report) if layout else None
    if own_epoch is not None:
        # The scenario describes the mission's files; applied to an export, it would apply twice.
        spec = DataFile().model_copy(update={key: getattr(spec, key) for key in overridden})
    elif spec.columns.model_dump(exclude_none=True):
        layout = None
    if layout:
        report.read.append("Starloop's own messages, in SI units")
        update = {"time_format": spec.time_format or "elapsed", "time_unit": spec.time_unit or "s"}
        spec = spec.model_copy(update=update)
    layout = layout or Finder(table, kind, spec.columns, report).layout()
    series = read_table(table, layout, kind, spec, report, epoch)
    if own_epoch is not None and not series.absolute:
        series.ns += own_epoch
        series.absolute, series.epoch = True, own_epoch
    return series
