"""The keyword = value notation of an AEM."""

from typing import Final

from starloop.tools.files.reading.decoding import Text
from starloop.tools.files.reading.ephemeris.aem import Segment, parse_version
from starloop.tools.files.report import Report, quoted

_HEADER_KEYS: Final = ("CLASSIFICATION", "CREATION_DATE", "ORIGINATOR", "MESSAGE_ID")
_MARKERS: Final = ("META_START", "META_STOP", "DATA_START", "DATA_STOP")


def read_kvn(text: Text, report: Report) -> list[Segment]:
    segments: list[Segment] = []
    version, markers, number = 0, 0, 0
    for number, line in enumerate(text.lines(), 1):
        line = line.strip()
        if not line or line[:7].upper() == "COMMENT":
            continue
        expected = _MARKERS[markers % 4]
        key, equals, value = line.partition("=")
        key = key.strip().upper()
        if expected == "DATA_STOP" and line[0].isdigit() and not equals:
            stamp, *cells = line.split()
            segments[-1].add(stamp, cells, number)
        elif not version:
            if key != "CCSDS_AEM_VERS":
                raise report.error(f"an AEM begins with CCSDS_AEM_VERS, not {quoted(line)}", number)
            version = parse_version(value, report, number)
        elif key == expected:
            markers += 1
            if key == "META_START":
                segments.append(Segment(version, number, report))
            elif key == "META_STOP":
                segments[-1].end_metadata(number)
        elif expected == "META_STOP" and equals:
            segments[-1].set(key, value, number)
        elif markers or key not in _HEADER_KEYS:
            wanted = "a line of data or DATA_STOP" if expected == "DATA_STOP" else expected
            raise report.error(f"expected {wanted}, not {quoted(line)}", number)
    if markers % 4 or not markers:
        raise report.error(f"the file ends before {_MARKERS[markers % 4]}", number)
    report.read.append(f"CCSDS AEM {version}.0 in KVN")
    return segments
