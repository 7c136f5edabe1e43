"""The one place where the bytes of a telemetry file become text."""

import codecs
import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import BinaryIO, Final

from starloop.fsw.scenario.encoding import detect_encoding
from starloop.tools.files.report import Report

MAX_FILE_BYTES: Final = 4 * 1024**3
MAX_LINE_CHARS: Final = 1024 * 1024
# The first block must show what kind of file this is.
_BLOCK_BYTES: Final = 256 * 1024

_NOT_TEXT: Final = {
    b"PK\x03\x04": "a workbook or a zip archive; save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"\x89MCAP": "a recording already",
    b"PAR1": "a Parquet file; convert it to CSV",
}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("starloop.cp1252", _as_windows_1252)


class Text:
    """A file, or a pipe, that is read once. `head` is its first block; lines end in LF."""

    def __init__(
        self, file: BinaryIO, encoding: str | None, report: Report, done: Callable[[float], None]
    ) -> None:
        self._file, self._report, self._done = file, report, done
        self._size, self._position = os.fstat(file.fileno()).st_size, 0
        # Whether the line that `lines` gave last had no end.
        self.unended = False
        data = self._read()
        for magic, what in _NOT_TEXT.items():
            if data.startswith(magic):
                raise report.error(f"is {what}")
        self._encoding = encoding or detect_encoding(data)
        errors = "replace"
        if self._encoding == "utf-8-sig":
            errors = "starloop.cp1252"
            if "\ufffd" in codecs.getincrementaldecoder("utf-8")("replace").decode(data):
                other = report.option("encoding", "cp1251")
                report.assumed.append(f"Windows-1252 where it is not UTF-8; for another, {other}")
        decoder = codecs.getincrementaldecoder(self._encoding)(errors)
        self._decoder = io.IncrementalNewlineDecoder(decoder, translate=True)
        self.head = self._decode(data).lstrip("\ufeff")
        if not self.head.strip():
            raise report.error("is empty")
        if sum(c < "\t" for c in self.head[:1000]) > max(len(self.head[:1000]) / 50, 4):
            raise report.error("is not a text file")

    def blocks(self) -> Iterator[str]:
        yield self.head
        while data := self._read():
            yield self._decode(data)
        yield self._decode(b"")

    def lines(self) -> Iterator[str]:
        """Every line, without its end."""
        rest, count = "", 0
        for block in self.blocks():
            lines = (rest + block.replace("\0", "")).split("\n")
            if len(lines[0]) > MAX_LINE_CHARS:
                raise self._report.error("is longer than the limit of 1 MiB", count + 1)
            rest = lines.pop()
            count += len(lines)
            yield from lines
        if rest:
            self.unended = True
            yield rest

    def _read(self) -> bytes:
        data = self._file.read(_BLOCK_BYTES)
        self._position += len(data)
        if max(self._size, self._position) > MAX_FILE_BYTES:
            raise self._report.error("is larger than the limit of 4 GiB; split it")
        self._done(self._position / max(self._size, self._position, 1))
        return data

    def _decode(self, data: bytes) -> str:
        try:
            return self._decoder.decode(data, final=len(data) < _BLOCK_BYTES)
        except UnicodeError as error:
            raise self._report.error(f"is not {self._encoding} text: {error}") from error


@contextmanager
def open_text(
    encoding: str | None, report: Report, done: Callable[[float], None]
) -> Iterator[Text]:
    """The report's file. `done` hears of the fraction that has been read."""
    try:
        with report.path.open("rb") as file:
            yield Text(file, encoding, report, done)
    except OSError as error:
        raise report.error(str(error.strerror)) from error
