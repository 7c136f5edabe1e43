"""A user's file as bytes or text: unpacked if it is compressed, and within the limits of size."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import stat
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any, Final

import lz4.frame
import zstandard

from starloop.bus.output import note_input
from starloop.fsw.scenario.data import DataFile
from starloop.fsw.scenario.encoding import detect_encoding
from starloop.tools.files.report import Report, quoted

MAX_FILE_BYTES: Final = 4 * 1024**3
TOO_LARGE: Final = "is larger than the limit of 4 GiB; split it"
MAX_LINE_CHARS: Final = 1024 * 1024
# The first block must show what kind of file this is.
BLOCK_BYTES: Final = 256 * 1024
# Telemetry packs to a third or a thirtieth of its size. A file that is made to fill the memory
# packs to a thousandth.
MAX_EXPANSION: Final = 200
ALWAYS_ALLOWED_BYTES: Final = 64 * 1024**2
ZSTD_MAGIC: Final = b"\x28\xb5\x2f\xfd"
ZIP_MAGIC: Final = b"PK\x03\x04"

_PACKERS: Final[dict[bytes, tuple[str, Callable[[IO[bytes]], Any]]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    **{b"BZh%d1AY" % level: ("bzip2", bz2.open) for level in range(1, 10)},
    b"\xfd7zXZ\0": ("xz", lzma.open),
    b"\x04\x22\x4d\x18": ("lz4", lz4.frame.open),
    ZSTD_MAGIC: ("zstd", lambda file: _Zstd(file)),
}
_DAMAGED: Final = (
    OSError, EOFError, RuntimeError, ValueError,
    zlib.error, lzma.LZMAError, zstandard.ZstdError, zipfile.BadZipFile,
)  # fmt: skip
_WORKBOOK_MEMBERS: Final = ("xl/", "content.xml")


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


class InputFile:
    """A file, a pipe or a folder. `head` is its first block, and `done` hears of the progress.

    What a reader enters in `stack` is closed with it.
    """

    def __init__(
        self,
        path: Path,
        spec: DataFile,
        report: Report,
        done: Callable[[float], None],
        stack: ExitStack,
    ) -> None:
        self.spec, self.report, self.done, self.stack = spec, report, done, stack
        self._path, self.head, self.size, self._is_pipe = path, b"", 0, False
        self.is_folder = path.is_dir()
        if self.is_folder:
            self.size = sum(part.stat().st_size for part in path.iterdir() if part.is_file())
        else:
            note_input(path)
            self._open(path)
        self._packed_size = self.size
        if not self.is_folder:
            self._unpack()

    @property
    def limit(self) -> int:
        """The bytes that its content may expand to."""
        return _allowed(self._packed_size)

    @property
    def path(self) -> Path:
        """Where a library can read it, and seek in it."""
        if self._is_pipe:
            self._copy(self._file, lambda: MAX_FILE_BYTES, self.head)
            self._packed_size = self.size
        return self._path

    @cached_property
    def text(self) -> Text:
        if self.is_folder:
            raise self.report.error("is a folder")
        self.report.use("encoding")
        return Text(self._file, self.head, self.size, self.spec.encoding, self.report, self.done)

    def other(self, path: Path) -> "InputFile":
        """A file that goes with this one. Its errors name it."""
        report = Report(self.report.name, path, used=self.report.used)
        try:
            return InputFile(path, self.spec, report, self.done, self.stack)
        except OSError as error:
            raise report.error(str(error.strerror or error)) from error

    def check_expansion(self, size: int) -> None:
        if size > self.limit:
            raise self.too_large()

    def too_large(self, limit: int = 0) -> Exception:
        if (limit or self.limit) == MAX_FILE_BYTES:
            return self.report.error(TOO_LARGE)
        return self.report.error(
            f"would expand past the limit of {MAX_EXPANSION} times its size, or 64 MiB; if it is "
            "sound, save it without compression"
        )

    def damaged(self, what: str) -> None:
        """Refuse a log that is cut short or damaged, unless the user asks for the rest."""
        if not self.spec.partial:
            option = self.report.option("partial", "true")
            raise self.report.error(f"{what}; to read what is left of it, {option}")
        if (warning := f"it {what}; what is left of it is read") not in self.report.warnings:
            self.report.warnings.append(warning)

    def _open(self, path: Path) -> None:
        self._path, self._file = path, self.stack.enter_context(path.open("rb"))
        status = os.fstat(self._file.fileno())
        self.size, self._is_pipe = status.st_size, not stat.S_ISREG(status.st_mode)
        if self.size > MAX_FILE_BYTES:
            raise self.report.error(TOO_LARGE)
        self.head = self._file.read(BLOCK_BYTES)

    def _unpack(self) -> None:
        packers = {**_PACKERS, ZIP_MAGIC: ("zip", self._zip_member)}
        for magic, (name, opener) in packers.items():
            if self.head.startswith(magic):
                try:
                    with self.path.open("rb") as packed:
                        if content := opener(packed):
                            self._copy(content, lambda: _allowed(packed.tell()))
                            self.report.read.append(f"packed with {name}")
                except _DAMAGED as error:
                    cause = f"is packed with {name}, but cut short or damaged: {quoted(str(error))}"
                    raise self.report.error(cause) from error
                return

    def _zip_member(self, file: IO[bytes]) -> IO[bytes] | None:
        """The one file of an archive; None for a workbook."""
        archive = zipfile.ZipFile(file)
        names = [name for name in archive.namelist() if not name.endswith("/")]
        names = [name for name in names if not name.startswith("__MACOSX/")]
        if any(name.startswith(_WORKBOOK_MEMBERS) for name in names):
            return None
        if len(names) != 1:
            shown = ", ".join(map(quoted, names[:5]))
            raise self.report.error(f"is a zip archive of {len(names)} files ({shown}); unpack it")
        return archive.open(names[0])

    def _copy(self, content: IO[bytes], limit: Callable[[], int], data: bytes = b"") -> None:
        """Go on with a temporary copy of the content."""
        copy = Path(self.stack.enter_context(TemporaryDirectory(prefix="starloop-")), "content")
        with copy.open("wb") as file:
            file.write(data)
            while data := content.read(4 * BLOCK_BYTES):
                if file.tell() + len(data) > limit():
                    raise self.too_large(limit())
                file.write(data)
        self._open(copy)


def _allowed(packed_size: int) -> int:
    return min(max(packed_size * MAX_EXPANSION, ALWAYS_ALLOWED_BYTES), MAX_FILE_BYTES)


class _Zstd:
    """A stream that raises at a cut, where zstandard's own reader just ends."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._frame = file, zstandard.ZstdDecompressor().decompressobj()

    def read(self, _size: int) -> bytes:
        # 1 kB of input expands to 32 MiB at most.
        while data := self._frame.unused_data + self._file.read(1024):
            if self._frame.eof:
                self._frame = zstandard.ZstdDecompressor().decompressobj()
            if content := self._frame.decompress(data):
                return content
        if not self._frame.eof:
            raise EOFError("it ends inside a frame")
        return b""


@contextmanager
def open_input(
    spec: DataFile, report: Report, done: Callable[[float], None]
) -> Iterator[InputFile]:
    """The report's file."""
    try:
        with ExitStack() as stack:
            yield InputFile(report.path, spec, report, done, stack)
    except OSError as error:
        raise report.error(str(error.strerror or error)) from error
