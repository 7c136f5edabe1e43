"""Recordings: one MCAP file with a channel for each topic and the scenario as metadata."""

import contextlib
import copy
import errno
import json
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from itertools import chain, pairwise
from pathlib import Path
from typing import Final, NoReturn, Self

import numpy as np

from starloop.bus.batch import Batch
from starloop.bus.columns import decode_columns
from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.bus.messages import declare_recorded_sensors, json_schema, kind_of
from starloop.bus.output import check_writable, is_at, lock, replacing
from starloop.bus.packing import FEWEST_ROWS
from starloop.bus.recording.container import Container, Records
from starloop.bus.recording.container_writer import ContainerWriter
from starloop.bus.recording.entries import Entries, gathered
from starloop.bus.recording.entries import Entry as Entry
from starloop.bus.recording.provenance import this_platform
from starloop.bus.recording.thinning import Sieve, Thinning

FORMAT_VERSION: Final = 1
# How often a live recording is flushed.
FLUSH_S: Final = 0.2
_BLOCK_MESSAGES: Final = 2000
_METADATA_NAME: Final = "starloop"
_PLATFORM_PREFIX: Final = "platform."


@dataclass(frozen=True)
class Header:
    """What a recording says of its run. `scenario` is JSON; `epoch_ns` is Unix time."""

    scenario: str
    seed: int
    epoch_ns: int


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
        thinning: Thinning | None = None,
    ) -> None:
        check_writable(path, force)
        try:
            # It is emptied only once it is ours.
            self._file = path.open("ab" if force else "xb")
            if path.is_file():
                lock(self._file, path)
                self._file.truncate(0)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from error
        self._path = path
        self._epoch_ns = header.epoch_ns
        self._channels: dict[str, int] = {}
        self._failure: OSError | None = None
        self._sieve = Sieve(thinning) if thinning else None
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
        if not self._sieve or self._sieve.keeps(topic):
            self._write(topic, t, payload)

    def _write(self, topic: str, t: float, payload: bytes) -> None:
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
        self.write_entries(Entries.interleaved(batches))

    def write_entries(self, entries: Entries) -> None:
        """The same as `write` for each."""
        entries = self._sieve.kept(entries) if self._sieve else entries
        if self._failure:
            self._fail(self._failure)
        if (
            len(entries) < FEWEST_ROWS
            or not abs(self._epoch_ns) + abs(entries.t).max() * 1e9 < 9e18
        ):
            for entry in entries:
                self._write(*entry)
            return
        times_ns = np.maximum(self._epoch_ns + np.rint(entries.t * 1e9).astype(np.int64), 0)
        # A channel is declared just before its first message.
        firsts = np.flatnonzero(~entries.on(self._channels))
        firsts = firsts[np.unique(entries.which[firsts], return_index=True)[1]]
        try:
            for start, end in pairwise(sorted({0, *firsts.tolist(), len(entries)})):
                if (topic := entries.topics[entries.which[start]]) not in self._channels:
                    self._add_channel(topic)
                numbers = np.array([self._channels.get(topic, 0) for topic in entries.topics])
                channels, payloads = numbers[entries.which[start:end]], entries.payloads[start:end]
                self._writer.add_messages(channels, times_ns[start:end], payloads)
        except OSError as error:
            self._fail(error)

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
            self._file.flush()
            if not is_at(self._file, self._path):
                raise OSError(errno.ENOENT, "was moved, removed or replaced during the run")
            if self._path.is_file() and self._path.stat().st_size != self._writer.size:
                raise OSError(errno.EIO, "was changed by another program during the run")
            self._file.close()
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


@contextlib.contextmanager
def recording_to(
    path: Path | None, header: Header, thinning: Thinning
) -> Iterator[Recorder | None]:
    """A new file is written in place, so that it survives a crash.

    A file that exists is replaced only if the block succeeds.
    """
    if path is None:
        yield None
        return
    with (
        replacing(path) if path.exists() else contextlib.nullcontext(path) as target,
        Recorder(target, header, target.exists(), thinning=thinning) as recorder,
    ):
        yield recorder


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
        return chain.from_iterable(self.blocks(topics, start))

    def blocks(
        self, topics: Collection[str] | None = None, start: float | None = None
    ) -> Iterator[Entries]:
        """The same as `entries`, many at a time."""
        start_ns = None if start is None else self.header.epoch_ns + round(start * 1e9)
        return self._entries(self._container.messages(start_ns), topics, start_ns)

    def rare_blocks(self, topics: Collection[str]) -> Iterator[Entries]:
        """The same as `blocks`. It reads only the chunks that the index lists for these topics."""
        channels, blocks = self._channels(topics), self._container.index.blocks
        holding = sorted((b for b in blocks if b.may_hold(channels)), key=lambda b: b.offset)
        return self._entries(self._container.read(holding), topics)

    def newest(self, topics: Collection[str], before: float) -> Entries:
        """Of each topic, the last message whose time is before that one."""
        found: dict[str, Entries] = {}
        channels, before_ns = self._channels(topics), self.header.epoch_ns + before * 1e9
        for block in sorted(self._container.index.blocks, key=lambda b: -b.offset):
            if channels and block.first_ns <= before_ns and block.may_hold(channels):
                for entries in self._entries(self._container.read([block]), topics):
                    earlier = entries.take(entries.t < before)
                    for topic, rows in earlier.by_topic():
                        found.setdefault(topic, earlier.take(rows[-1:]))
                channels = self._channels(set(topics) - found.keys())
        return Entries.join(list(found.values()))

    def copy(self) -> Self:
        """A reader for another thread, which does not repeat this one's warnings."""
        other = copy.copy(self)
        other._container = self._container.copy()
        return other

    def _channels(self, topics: Collection[str]) -> list[int]:
        return [number for number, name in self._container.index.topics.items() if name in topics]

    def _entries(
        self,
        blocks: Iterable[tuple[Records, dict[int, str]]],
        topics: Collection[str] | None,
        start_ns: int | None = None,
    ) -> Iterator[Entries]:
        epoch_ns = self.header.epoch_ns
        named, names, places = None, tuple[str, ...](), np.empty(0, np.int64)
        for found, known in blocks:
            if known is not named:
                wanted = {n: name for n, name in known.items() if topics is None or name in topics}
                named, names, places = known, (*dict.fromkeys(wanted.values()),), np.full(2**16, -1)
                places[[*wanted]] = [*map(names.index, wanted.values())]
            which = places[found.channels]
            rows = np.flatnonzero((which >= 0) & (found.times_ns >= (start_ns or 0)))
            if len(rows):
                t = (found.times_ns[rows] - np.uint64(epoch_ns % 2**64)).view(np.int64) / 1e9
                yield Entries(names, which[rows], t, found.payloads(rows))

    def share_reading(self, blocks: int = 12) -> None:
        """Keep the last blocks, about 1 MiB each, so that readers side by side expand each once."""
        self._container.kept_blocks = blocks

    def batches(self, topics: Collection[str] | None = None, size: int = 10_000) -> Iterator[Batch]:
        """The messages as batches of at most `size`, each topic in its recorded order.

        Topics that are not in the message table are left out.
        """
        return self.decoded(self.blocks(topics), size)

    def decoded(self, blocks: Iterable[Entries], size: int = 10_000) -> Iterator[Batch]:
        """The same as `batches`, of some of its `blocks`."""
        pending: dict[str, list[bytes]] = {}
        for block in gathered(blocks, _BLOCK_MESSAGES):
            for topic, rows in block.by_topic():
                payloads = pending.setdefault(topic, [])
                payloads += block.payloads[rows].tolist()
                while len(payloads) >= size:
                    yield from self._decode(topic, payloads[:size])
                    del payloads[:size]
        for topic, payloads in pending.items():
            yield from self._decode(topic, payloads)

    def _decode(self, topic: str, payloads: list[bytes]) -> Iterator[Batch]:
        if kind_of(topic) is None or not payloads:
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
