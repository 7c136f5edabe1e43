"""The XML notation of an AEM, read as a stream. Entities and DTDs are refused."""

from typing import Final, NoReturn
from xml.parsers import expat

from starloop.tools.files.reading.ephemeris.aem import Segment, parse_version
from starloop.tools.files.reading.input_file import MAX_LINE_CHARS, Text
from starloop.tools.files.report import Report, quoted

MAX_DEPTH: Final = 32
_SCALAR_LAST: Final = {"Q1": 0, "Q2": 1, "Q3": 2, "QC": 3}
# The rest of a state keeps the document's order, which the schema fixes.
_POSITIONS: Final = {
    **_SCALAR_LAST,
    **{f"{stem}{n}": n - 1 for stem in ("ANGLE_", "rotation") for n in (1, 2, 3)},
}


def read_xml(text: Text, report: Report) -> list[Segment]:
    parser = expat.ParserCreate()
    handler = _Handler(parser, report)
    try:
        for index, block in enumerate(text.blocks()):
            handler.unparsed += len(block)
            parser.Parse(block.lstrip() if index == 0 else block)
            if handler.unparsed > MAX_LINE_CHARS:
                raise report.error("has a text or tag over the limit of 1 MiB", handler.line)
        parser.Parse("", True)
    except expat.ExpatError as error:
        cause = f"is not valid XML: {expat.ErrorString(error.code)}"
        raise report.error(cause, error.lineno) from None
    if not handler.version:
        raise report.error("is XML, but not a CCSDS AEM: it has no <aem> element")
    report.read.append(f"CCSDS AEM {handler.version}.0 in XML")
    return handler.segments


class _Handler:
    def __init__(self, parser: expat.XMLParserType, report: Report) -> None:
        self.segments: list[Segment] = []
        self.version = 0
        self.unparsed = 0
        self._parser, self._report = parser, report
        self._path: list[str] = []
        self._text: list[str] = []
        self._leaf = self._described = False
        # The values of the state that is open, if one is.
        self._state: list[tuple[str, str]] | None = None
        self._state_line = 0
        # Entities can be declared only in a DTD, so none is ever expanded.
        parser.StartDoctypeDeclHandler = self._refuse_dtd
        parser.StartElementHandler = self._start
        parser.CharacterDataHandler = self._text.append
        parser.EndElementHandler = self._end

    @property
    def line(self) -> int:
        return self._parser.CurrentLineNumber

    def _refuse_dtd(self, *_: object) -> NoReturn:
        raise self._report.error("has a DTD or entities, which are not read", self.line)

    def _start(self, name: str, attrs: dict[str, str]) -> None:
        name = name.rpartition(":")[2]
        self._path.append(name)
        self._text.clear()
        self._leaf, self.unparsed = True, 0
        if len(self._path) > MAX_DEPTH:
            raise self._report.error(f"is nested more than {MAX_DEPTH} deep", self.line)
        if self._state is not None:
            if attrs and (units := attrs.get("units", "deg")) not in ("deg", "deg/s", "1/s", "s"):
                raise self._report.error(f"angles are in deg, not {quoted(units)}", self.line)
        elif name == "aem":
            self.version = parse_version(attrs.get("version", ""), self._report, self.line)
        elif name == "segment" and "aem" in self._path:
            self.segments.append(Segment(self.version, self.line, self._report))
            self._described = False
        elif name == "attitudeState" and "aem" in self._path:
            if not self._described:
                raise self._report.error("has a state before a segment's metadata", self.line)
            self._state, self._state_line = [], self.line

    def _end(self, _: str) -> None:
        name = self._path.pop()
        leaf, self._leaf = self._leaf, False
        if name == "COMMENT":
            return
        if self._state is not None:
            if name == "attitudeState":
                self._add_state(self._state)
                self._state = None
            elif leaf:
                self._state.append((name, "".join(self._text).strip()))
                if len(self._state) > 20:
                    raise self._report.error("has too many values in one state", self.line)
        elif self.segments and "aem" in self._path and "segment" in self._path:
            if name == "metadata":
                self.segments[-1].end_metadata(self.line, named_parts=True)
                self._described = True
            elif self._path[-1] == "metadata":
                self.segments[-1].set(name, "".join(self._text), self.line)

    def _add_state(self, state: list[tuple[str, str]]) -> None:
        segment = self.segments[-1]
        stamp = dict(state).get("EPOCH", "")
        parts = [part for part in state if part[0] != "EPOCH"]
        if not segment.type.startswith("SPIN"):
            size = 4 if segment.type.startswith("QUATERNION") else 3
            parts[:size] = sorted(parts[:size], key=lambda part: _POSITIONS.get(part[0], -1))
            if [_POSITIONS.get(name) for name, _ in parts[:size]] != list(range(size)):
                cause = f"the state does not hold the parts of {segment.type}"
                raise self._report.error(cause, self._state_line)
        segment.add(stamp, [value for _, value in parts], self._state_line)
