"""The bytes of a user's file: unpacked if they are compressed, and within the limits of size."""

import bz2
import gzip
import lzma
import os
import stat
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any, Final

import lz4.frame
import zstandard

from starloop.bus.output import note_input
from starloop.fsw.scenario.data import DataFile
from starloop.tools.files.reading.decoding import BLOCK_BYTES, MAX_FILE_BYTES, TOO_LARGE, Text
from starloop.tools.files.report import Report, quoted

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


class Source:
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

    def other(self, path: Path) -> "Source":
        """A file that goes with this one. Its errors name it."""
        report = Report(self.report.name, path, used=self.report.used)
        try:
            return Source(path, self.spec, report, self.done, self.stack)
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
def open_source(spec: DataFile, report: Report, done: Callable[[float], None]) -> Iterator[Source]:
    """The report's file."""
    try:
        with ExitStack() as stack:
            yield Source(report.path, spec, report, done, stack)
    except OSError as error:
        raise report.error(str(error.strerror or error)) from error
