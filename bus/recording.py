"""Recordings: one MCAP file with a channel for each topic and the scenario as metadata."""

import contextlib
import errno
import heapq
import json
import os
import sys
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import BinaryIO, Final, NamedTuple, NoReturn, Self

from starloop.bus.batch import Batch
from starloop.bus.codec import pack
from starloop.bus.columns import decode_columns
from starloop.bus.container import Container
from starloop.bus.container_writer import ContainerWriter
from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.bus.messages import declare_recorded_sensors, json_schema, kind_of
from starloop.bus.provenance import this_platform

FORMAT_VERSION: Final = 1
# How often a live recording is flushed.
FLUSH_S: Final = 0.2
_METADATA_NAME: Final = "starloop"
_PLATFORM_PREFIX: Final = "platform."


@dataclass(frozen=True)
class Header:
    """What a recording says of its run. `scenario` is JSON; `epoch_ns` is Unix time."""

    scenario: str
    seed: int
    epoch_ns: int


class Entry(NamedTuple):
    topic: str
    t: float
    payload: bytes


def check_writable(path: Path, force: bool) -> None:
    """Refuse an output path before any work is done for it."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder, not a file")
    if path.exists() and not force:
        raise InputError(f"{path}: already exists; use --force to overwrite it")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist")
    if path.is_file():
        with contextlib.suppress(OSError), path.open("rb") as file:
            _claim(file, path)


def _claim(file: BinaryIO, path: Path) -> None:
    """Lock a file for as long as it is open, or refuse one that another run is recording to."""
    if sys.platform != "win32":
        with contextlib.suppress(ImportError, OSError):  # some systems have no locks
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                file.close()
                raise InputError(
                    f"{path}: another run is recording to it; choose another --out"
                ) from None


class Recorder:
    """Writes a recording. What was written before `flush` survives a crash.

    A full disk raises OSError, from that call and from every later `write` or `flush`. The file
    then reads as one that was cut short, and `close` only lets go of it.

    A copy of a recording passes on that one's `product_version` and `platform`.
    """

    def __init__(
        self,
        path: Path,
        header: Header,
        force: bool = False,
        product_version: str | None = None,
        platform: Mapping[str, str] | None = None,
    ) -> None:
        check_writable(path, force)
        try:
            # It is emptied only once it is ours.
            self._file = path.open("ab" if force else "xb")
            if path.is_file():
                _claim(self._file, path)
                self._file.truncate(0)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from error
        self._path = path
        self._epoch_ns = header.epoch_ns
        self._channels: dict[str, int] = {}
        self._failure: OSError | None = None
        platform = this_platform() if platform is None else platform
        metadata = {
            "format_version": str(FORMAT_VERSION),
            "product_version": product_version or version("starloop"),
            "scenario": header.scenario,
            "seed": str(header.seed),
            "epoch_ns": str(header.epoch_ns),
            **{_PLATFORM_PREFIX + name: value for name, value in platform.items()},
        }
        try:
            library = f"starloop {version('starloop')}"
            self._writer = ContainerWriter(self._file, library, _METADATA_NAME, metadata)
        except OSError as error:
            self._fail(error)
        self.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def write(self, topic: str, t: float, payload: bytes) -> None:
        if self._failure:
            self._fail(self._failure)
        time_ns = max(self._epoch_ns + round(t * 1e9), 0)
        try:
            channel = self._channels.get(topic) or self._add_channel(topic)
            self._writer.add_message(channel, time_ns, payload)
        except OSError as error:
            self._fail(error)

    def write_batches(self, batches: Collection[Batch]) -> None:
        """Write several topics, interleaved by time. Each batch keeps its own order."""
        entries = [[Entry(b.topic, m["t"], pack(m)) for m in b.messages()] for b in batches]
        for entry in heapq.merge(*entries, key=lambda entry: entry.t):
            self.write(*entry)

    def flush(self) -> None:
        if self._failure:
            self._fail(self._failure)
        try:
            self._writer.flush()
        except OSError as error:
            self._fail(error)

    def close(self) -> None:
        if self._file.closed:
            return
        try:
            self._writer.finish()
            ours = os.fstat(self._file.fileno())
            self._file.close()
            if not (self._path.exists() and os.path.samestat(ours, self._path.stat())):
                raise OSError(errno.ENOENT, "was moved, removed or replaced during the run")
        except OSError as error:
            self._fail(error)

    def _fail(self, error: OSError) -> NoReturn:
        # The writer's offsets are wrong from here on, so nothing more may reach the file.
        self._failure = self._failure or error
        with contextlib.suppress(OSError):
            self._file.close()
        raise OSError(error.errno, error.strerror, str(self._path)) from error

    def _add_channel(self, topic: str) -> int:
        kind = kind_of(topic)
        schema = json.dumps(json_schema(kind) if kind else {"type": "object"}).encode()
        name = f"starloop.{topic.partition('/')[0]}"
        self._channels[topic] = self._writer.add_channel(topic, "msgpack", name, schema)
        return self._channels[topic]


class Recording:
    """Reads a recording as a stream, including one that was cut short or damaged.

    `truncated` is known from the start; `damaged` holds the offsets of the bad places met so far.
    `platform` names the libraries and the processor that made it; the first release left it empty.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.truncated = False
        self.damaged: set[int] = set()
        self._opened = False
        self._container = Container(path, self._note)
        fields = self._container.metadata(_METADATA_NAME)
        if fields is None and self.truncated:
            raise InputError(f"{path}: was cut short before its scenario; it holds no messages")
        if fields is None:
            raise InputError(f"{path}: is not a Starloop recording: it holds no scenario")
        try:
            self.format_version = int(fields["format_version"])
            if self.format_version > FORMAT_VERSION:
                raise InputError(
                    f"{path}: has format version {self.format_version}, and this Starloop reads "
                    f"up to version {FORMAT_VERSION}; upgrade Starloop"
                )
            self.product_version = fields["product_version"]
            self.header = Header(fields["scenario"], int(fields["seed"]), int(fields["epoch_ns"]))
        except (KeyError, ValueError) as error:
            raise InputError(f"{path}: its Starloop metadata is damaged: {error}") from error
        declare_recorded_sensors(self.header.scenario)
        self.platform = {
            key.removeprefix(_PLATFORM_PREFIX): value
            for key, value in fields.items()
            if key.startswith(_PLATFORM_PREFIX)
        }
        self._opened = True
        if not self._container.finished:
            self._note("cut", 0)

    @property
    def topics(self) -> list[str]:
        return sorted(set(self._container.index.topics.values()))

    @property
    def span(self) -> tuple[float, float] | None:
        """The earliest and the latest `t`, or None if there are no messages."""
        if not (blocks := self._container.index.blocks):
            return None
        first, last = min(b.first_ns for b in blocks), max(b.last_ns for b in blocks)
        return (first - self.header.epoch_ns) / 1e9, (last - self.header.epoch_ns) / 1e9

    def entries(
        self, topics: Collection[str] | None = None, start: float | None = None
    ) -> Iterator[Entry]:
        """The messages in the order in which they were recorded, without those before `start`."""
        epoch_ns = self.header.epoch_ns
        start_ns = None if start is None else epoch_ns + round(start * 1e9)
        new = tuple.__new__  # half the cost of Entry(...)
        for block in self._container.messages(topics, start_ns):
            yield from [
                new(Entry, (topic, (time_ns - epoch_ns) / 1e9, payload))
                for topic, time_ns, payload in block
                if start_ns is None or time_ns >= start_ns
            ]

    def batches(self, topics: Collection[str] | None = None, size: int = 10_000) -> Iterator[Batch]:
        """The messages as batches of at most `size`, each topic in its recorded order.

        Topics that are not in the message table are left out.
        """
        pending: dict[str, list[bytes]] = {}
        for block in self._container.messages(topics, None):
            for topic, _, payload in block:
                if (payloads := pending.get(topic)) is None:
                    payloads = pending[topic] = []
                payloads.append(payload)
                if len(payloads) == size:
                    yield from self._decode(topic, pending.pop(topic))
        for topic, payloads in pending.items():
            yield from self._decode(topic, payloads)

    def _decode(self, topic: str, payloads: list[bytes]) -> Iterator[Batch]:
        if kind_of(topic) is None:
            return
        try:
            batch = decode_columns(topic, payloads)
        except (ValueError, TypeError, AttributeError, OverflowError, IndexError) as error:
            raise InputError(f"{self.path}: a message on '{topic}' is malformed") from error
        yield batch

    def _note(self, what: str, offset: int) -> None:
        if what == "damaged" and offset not in self.damaged:
            if not self.damaged:
                log.warning(
                    f"{self.path}: is damaged at byte {offset}; skipping what is unreadable"
                )
            self.damaged.add(offset)
        elif what == "cut" and not self.truncated:
            self.truncated = True
            if self._opened:
                log.warning(f"{self.path}: was cut short; using all that was flushed")
