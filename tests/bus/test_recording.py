"""Recordings against the mcap package's own reader and writer, cut, damaged and on a full disk."""

import errno
import random
import resource

import pytest
from mcap.reader import make_reader
from mcap.writer import CompressionType, Writer

from starloop.bus.codec import pack
from starloop.bus.errors import InputError
from starloop.bus.recording import Header, Recorder, Recording
from starloop.bus.recording.container import Container

HEADER = Header('{"seed": 7}', 7, 1_774_008_000 * 10**9)
METADATA = {
    "format_version": "1",
    "product_version": "0.1.0",
    "scenario": "{}",
    "seed": "7",
    "epoch_ns": "0",
}


def gyro(seq):
    message = {"t": seq / 10, "seq": seq, "valid": True, "dt": 0.1, "rate": [seq * 1e-3, 0.0, 0.0]}
    return "gyro/a" if seq % 3 else "gyro/b", seq / 10, pack(message)


def record(path, flushes=6, each=5):
    """Write a file, and return its entries and its size after each flush."""
    sizes = []
    with Recorder(path, HEADER) as recorder:
        for flush in range(flushes):
            for seq in range(flush * each, (flush + 1) * each):
                recorder.write(*gyro(seq))
            recorder.flush()
            sizes.append(path.stat().st_size)
    return [gyro(seq) for seq in range(flushes * each)], sizes


def test_the_mcap_package_reads_what_we_read(tmp_path):
    written, _ = record(tmp_path / "a.mcap")
    with (tmp_path / "a.mcap").open("rb") as file:
        theirs = list(make_reader(file, validate_crcs=True).iter_messages())
    recording = Recording(tmp_path / "a.mcap")
    assert list(recording.entries()) == written
    assert [
        (c.topic, (m.log_time - HEADER.epoch_ns) / 1e9, m.data) for _, c, m in theirs
    ] == written
    assert all(schema and channel.message_encoding == "msgpack" for schema, channel, _ in theirs)
    assert (recording.header, recording.truncated, recording.damaged) == (HEADER, False, set())
    assert (recording.topics, recording.span) == (["gyro/a", "gyro/b"], (0.0, 2.9))


def test_a_file_cut_at_any_byte_gives_all_that_was_flushed(tmp_path):
    path = tmp_path / "a.mcap"
    Recorder(tmp_path / "empty.mcap", HEADER).flush()
    header_size = (tmp_path / "empty.mcap").stat().st_size
    written, sizes = record(path)
    with path.open("r+b") as file:
        for size in reversed(range(path.stat().st_size)):
            file.truncate(size)
            if size < header_size:
                with pytest.raises(InputError, match="cut short before its scenario"):
                    Recording(path)
                continue
            recording = Recording(path)
            read = list(recording.entries())
            assert recording.truncated and not recording.damaged
            assert read == written[: len(read)]
            assert len(read) >= 5 * sum(flushed <= size for flushed in sizes)


def test_a_tail_of_zeros_is_a_cut(tmp_path):
    path = tmp_path / "a.mcap"
    written, sizes = record(path)
    path.write_bytes(path.read_bytes()[: sizes[3]] + bytes(4096))
    assert list(Recording(path).entries()) == written[:20]


@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize("where", [0, 80], ids=["prefix", "content"])
def test_damage_costs_only_its_chunk(tmp_path, finished, where):
    path = tmp_path / "a.mcap"
    written, sizes = record(path)
    data = bytearray(path.read_bytes()[: None if finished else sizes[-1]])
    data[sizes[1] + where : sizes[1] + where + 9] = b"\xff" * 9
    path.write_bytes(data)
    recording = Recording(path)
    assert list(recording.entries()) == written[:10] + written[15:]
    assert recording.damaged == {sizes[1]}


def test_random_damage_never_gives_a_wrong_message(tmp_path):
    path = tmp_path / "a.mcap"
    written, _ = record(path)
    good, rng = path.read_bytes(), random.Random(1)
    for _ in range(1000):
        data = bytearray(good)
        data[rng.randrange(len(data))] ^= rng.randrange(1, 256)
        path.write_bytes(data)
        try:
            read = {(entry.topic, entry.payload) for entry in Recording(path).entries()}
        except InputError:
            continue
        assert read <= {(topic, payload) for topic, _, payload in written}


@pytest.mark.parametrize("finished", [True, False])
def test_seeking_and_choosing_topics(tmp_path, finished):
    path = tmp_path / "a.mcap"
    written, sizes = record(path)
    if not finished:
        path.write_bytes(path.read_bytes()[: sizes[-1]])
    recording = Recording(path)
    assert list(recording.entries(start=1.7)) == written[17:]
    assert list(recording.entries(["gyro/b"], start=1.7)) == written[18::3]
    assert list(recording.entries(start=3.0)) == []
    assert [batch["seq"].tolist() for batch in recording.batches(["gyro/b"], size=6)] == [
        [0, 3, 6, 9, 12, 15],
        [18, 21, 24, 27],
    ]


@pytest.mark.parametrize("finished", [True, False])
def test_rare_and_newest_messages_are_found_without_reading_the_rest(
    tmp_path, finished, monkeypatch
):
    path, written = tmp_path / "run.mcap", []
    with Recorder(path, Header("{}", 0, 10**18)) as recorder:
        for t in range(200):
            topics = [
                "truth",
                *(["event"] if t in (3, 150) else []),
                *(["gyro/a"] if t < 20 else []),
            ]
            for topic in topics:
                written.append((topic, t, bytes([t])))
                recorder.write(*written[-1])
            recorder.flush()
        unfinished = path.read_bytes()
    if not finished:
        path.write_bytes(unfinished)
    recording, expanded, expand = Recording(path), [], Container._expand
    assert recording.span == (0, 199)
    monkeypatch.setattr(Container, "_expand", lambda *a: expanded.append(1) or expand(*a))
    rare = [entry for block in recording.rare_blocks(["event"]) for entry in block]
    assert rare == [entry for entry in written if entry[0] == "event"]
    newest = {entry.topic: entry.t for entry in recording.newest(recording.topics, before=100)}
    assert newest == {"truth": 99, "gyro/a": 19, "event": 3}
    assert len(expanded) <= 6


def test_seeking_does_not_read_the_chunks_before(tmp_path):
    path = tmp_path / "a.mcap"
    written, sizes = record(path)
    data = bytearray(path.read_bytes())
    data[sizes[0] + 80] ^= 0xFF
    path.write_bytes(data)
    recording = Recording(path)
    assert list(recording.entries(start=2.0)) == written[20:]
    assert not recording.damaged


def foreign(path, metadata, **how):
    with path.open("wb") as file:
        writer = Writer(file, **how)
        writer.start()
        writer.add_message(writer.register_channel("gyro/a", "msgpack", 0), 10**8, gyro(1)[2], 0)
        if metadata:
            writer.add_metadata("starloop", metadata)
        writer.finish()
    return path


@pytest.mark.parametrize(
    "how",
    [
        {"use_chunking": False},
        {"compression": CompressionType.NONE},
        {"compression": CompressionType.LZ4},
    ],
)
def test_a_file_rewritten_by_another_tool_is_read(tmp_path, how):
    recording = Recording(foreign(tmp_path / "a.mcap", METADATA, **how))
    assert list(recording.entries(start=0.0)) == [gyro(1)]


@pytest.mark.parametrize(
    ("metadata", "cause"),
    [
        ({"format_version": "2"}, "has format version 2"),
        ({**METADATA, "seed": "x"}, "metadata is damaged"),
        (None, "not a Starloop recording"),
    ],
)
def test_refusals_name_the_cause(tmp_path, metadata, cause):
    with pytest.raises(InputError, match=cause):
        Recording(foreign(tmp_path / "a.mcap", metadata))


def test_a_full_disk_raises_and_leaves_a_readable_file(tmp_path):
    path, flushed = tmp_path / "a.mcap", 0
    recorder = Recorder(path, HEADER)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"a\.mcap") as failure:
            for flushed in range(10_000):
                recorder.write(*gyro(flushed))
                recorder.flush()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert failure.value.errno == errno.EFBIG
    with pytest.raises(OSError, match=r"a\.mcap"):
        recorder.write(*gyro(0))
    recorder.close()
    assert flushed > 10
    assert list(Recording(path).entries())[:flushed] == [gyro(seq) for seq in range(flushed)]
