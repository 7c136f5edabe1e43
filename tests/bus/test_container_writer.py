import io
import random

import numpy as np
import pytest
from mcap.writer import Writer

from starloop.bus.recording.container_writer import ContainerWriter


@pytest.mark.parametrize("count", [0, 1, 9000])
def test_it_writes_the_same_bytes_as_the_mcap_package(count, monkeypatch):
    # The package has no other level.
    monkeypatch.setattr("starloop.bus.recording.container_writer.ZSTD_LEVEL", 3)
    rng, ours, theirs = random.Random(count), io.BytesIO(), io.BytesIO()
    writer, peer = ContainerWriter(ours, "lib", "run", {"σ": "3″"}), Writer(theirs)
    peer.start(library="lib")
    peer.add_metadata("run", {"σ": "3″"})
    channels = {}
    for index in range(count):
        topic = f"topic/{rng.randrange(1 + index // 1000)}"
        if topic not in channels:
            channels[topic] = writer.add_channel(topic, "msgpack", "name", b"{}")
            peer.register_channel(
                topic, "msgpack", peer.register_schema("name", "jsonschema", b"{}")
            )
        time_ns, payload = rng.randrange(2**63), rng.randbytes(rng.randrange(700))
        writer.add_message(channels[topic], time_ns, payload)
        peer.add_message(channels[topic], time_ns, payload, time_ns)
        if index in (10, 11, 500):
            for each in (writer, writer, peer):
                each.flush()
            assert ours.getvalue() == theirs.getvalue()
    writer.finish()
    peer.finish()
    assert ours.getvalue() == theirs.getvalue()


def test_a_block_gives_the_same_bytes_as_its_messages():
    rng, files = np.random.default_rng(1), (io.BytesIO(), io.BytesIO())
    singly, at_once = (ContainerWriter(file, "lib", "run", {}) for file in files)
    for writer in singly, at_once:
        for topic in "abc":
            writer.add_channel(topic, "msgpack", "name", b"{}")
    for count, longest in (1, 9), (9000, 700), (0, 9), (5, 2**21), (500, 1):
        channels, times = rng.integers(1, 4, count), rng.integers(2**63, size=count)
        payloads = [rng.bytes(size) for size in rng.integers(longest, size=count)]
        at_once.add_messages(channels, times, np.array(payloads, object))
        for message in zip(channels.tolist(), times.tolist(), payloads, strict=True):
            singly.add_message(*message)
    singly.finish()
    at_once.finish()
    assert files[0].getvalue() == files[1].getvalue()
