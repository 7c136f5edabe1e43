"""The one place where the bytes of a telemetry file become text."""

import codecs
import io
from collections.abc import Callable, Iterator
from itertools import chain
from typing import IO, Final

from starloop.fsw.scenario.encoding import detect_encoding
from starloop.tools.files.report import Report

MAX_FILE_BYTES: Final = 4 * 1024**3
TOO_LARGE: Final = "is larger than the limit of 4 GiB; split it"
MAX_LINE_CHARS: Final = 1024 * 1024
# The first block must show what kind of file this is.
BLOCK_BYTES: Final = 256 * 1024


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("starloop.cp1252", _as_windows_1252)


class Text:
    """A file, or a pipe, that is read once. `head` is its first block; lines end in LF."""

    def __init__(
        self,
        file: IO[bytes],
        data: bytes,
        size: int,
        encoding: str | None,
        report: Report,
        done: Callable[[float], None],
    ) -> None:
        """`data` is the first block, which has been read from the file already."""
        self._file, self._report, self._done = file, report, done
        self._size, self._position = size, len(data)
        # Whether the line that `lines` gave last had no end.
        self.unended = False
        done(len(data) / max(size, len(data), 1))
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
        start = self.head[:1000]
        if sum(c < "\t" or "\x0e" <= c < "\x1a" for c in start) > max(len(start) / 50, 4):
            raise report.error("is not a text file, nor in a binary format that Starloop knows")

    def blocks(self) -> Iterator[str]:
        yield self.head
        while data := self._read():
            yield self._decode(data)
        yield self._decode(b"")

    def lines(self) -> Iterator[str]:
        """Every line, without its end."""
        return chain.from_iterable(self.blocks_of_lines())

    def blocks_of_lines(self) -> Iterator[list[str]]:
        rest, count = "", 0
        for block in self.blocks():
            lines = (rest + block.replace("\0", "")).split("\n")
            if len(lines[0]) > MAX_LINE_CHARS:
                raise self._report.error("is longer than the limit of 1 MiB", count + 1)
            rest = lines.pop()
            count += len(lines)
            yield lines
        if rest:
            self.unended = True
            yield [rest]

    def _read(self) -> bytes:
        data = self._file.read(BLOCK_BYTES)
        self._position += len(data)
        if max(self._size, self._position) > MAX_FILE_BYTES:
            raise self._report.error(TOO_LARGE)
        self._done(self._position / max(self._size, self._position, 1))
        return data

    def _decode(self, data: bytes) -> str:
        try:
            return self._decoder.decode(data, final=len(data) < BLOCK_BYTES)
        except UnicodeError as error:
            raise self._report.error(f"is not {self._encoding} text: {error}") from error
