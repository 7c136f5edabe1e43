"""The codec of columns against msgpack and `validate`, message by message."""

import contextlib
import random

import msgpack
import numpy as np
import pytest
from sample_messages import sample

from starloop.bus import columns
from starloop.bus.batch import Batch
from starloop.bus.codec import MalformedError, unpack_untrusted, validate
from starloop.bus.columns import decode_columns, decode_valid
from starloop.bus.messages import KINDS
from starloop.bus.packing import pack_columns
from starloop.fsw import devices  # noqa: F401 (it declares the messages of sensors)


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
@pytest.mark.parametrize("optional", [0, 0.9])
def test_it_gives_the_same_batch(kind, optional):
    topic, rng, payloads = kind.name + "/a" * kind.named, random.Random(kind.name), []
    for seq in range(600):
        message = sample(topic, rng, optional) | {"seq": seq * 150}
        if seq % 10 == 0:  # as other senders pack: whole numbers, more keys, another order
            message = dict(reversed((message | {"t": seq, "extra": [1.5, 300]}).items()))
        payloads.append(msgpack.packb(message, use_single_float=seq % 7 == 0))
    assert_same(decode_columns(topic, payloads), list(map(msgpack.unpackb, payloads)))


def assert_same(fast, messages):
    plain = Batch.from_messages(fast.topic, messages)
    np.testing.assert_equal(fast.lengths, plain.lengths)
    assert list(fast.columns) == list(plain.columns)
    for name, column in plain.columns.items():  # as text, in which NaN equals NaN
        assert [*map(repr, fast[name].tolist())] == [*map(repr, column.tolist())]
    assert [c.dtype for c in fast.columns.values()] == [c.dtype for c in plain.columns.values()]


EDGES = [
    s * 2**n + d for n in (0, 5, 7, 8, 15, 16, 31, 32, 62) for s in (1, -1) for d in (-1, 0, 1)
]


def extreme(topic, rng, optional, floats):
    """A message with whole numbers of every width, and lists on both sides of 16 items."""
    message = sample(topic, rng, optional)
    for name, field in KINDS[topic.partition("/")[0]].fields.items():
        if name in message and field.type in ("int", "float"):
            count = rng.choice([0, 1, 15, 16, 40]) if field.variable else field.size or 1
            values = rng.choices(EDGES if field.type == "int" else floats, k=count)
            message[name] = values if field.size else values[0]
    return message


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
@pytest.mark.parametrize("optional", [0, 0.6, 1])
def test_it_packs_the_same_bytes_as_msgpack(kind, optional):
    topic, rng = kind.name + "/a" * kind.named, random.Random(kind.name)
    floats = [0.0, -0.0, 1.0, 0.1, 5e-324, -1e308, np.inf, np.nan]
    batch = Batch.from_messages(topic, [extreme(topic, rng, optional, floats) for _ in range(200)])
    for name, field in kind.fields.items():
        if field.choices and not field.optional and optional:
            batch.columns[name] = np.array([field.choices.index(word) for word in batch[name]])
    assert pack_columns(batch).tolist() == list(map(msgpack.packb, batch.messages()))


@pytest.mark.parametrize(
    "kind", [k for k in KINDS.values() if k.reproducible], ids=lambda k: k.name
)
def test_it_reads_our_own_messages_without_msgpack(kind, monkeypatch):
    topic, rng = kind.name + "/a" * kind.named, random.Random(kind.name)
    messages = [extreme(topic, rng, 0.6, [0.0, -0.1, np.inf]) for _ in range(200)]
    monkeypatch.delattr(columns, "unpack")
    assert_same(decode_columns(topic, list(map(msgpack.packb, messages))), messages)


def spoiled(payload, rng):
    at, noise = rng.randrange(len(payload)), rng.randbytes(rng.randrange(1, 9))
    marker = rng.choice([b"\xdc\xff\xff", b"\xdc\x03\xff", b"\x9f", b"\xbf", b"\xcf\xff", b"\xc0"])
    special = rng.choice([b"\x7f\xf8", b"\x7f\xf0", b"\xbf\xf0", b"\x00\x00", b"\x41\xf0"])
    number = payload.find(b"\xcb", at) + 1
    return rng.choice([
        payload[:at], payload + noise, noise, b"", payload[:at] + marker,
        payload[:at] + noise[:1] + payload[at + 1 :],
        payload[:at] + marker + payload[at + len(marker) :],
        payload[:number] + special + payload[number + 2 :],
    ])  # fmt: skip


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_of_spoiled_payloads_it_keeps_just_those_that_validate(kind):
    topic, rng = kind.name + "/a" * kind.named, random.Random(kind.name)
    payloads = [msgpack.packb(sample(topic, rng)) for _ in range(1000)]
    payloads = [spoiled(p, rng) if n % 4 else p for n, p in enumerate(payloads)]
    good = {}
    for row, payload in enumerate(payloads):
        with contextlib.suppress(MalformedError):
            validate(kind, message := unpack_untrusted(payload))
            good[row] = message
    batch, kept = decode_valid(topic, payloads)
    assert np.flatnonzero(kept).tolist() == list(good) and 250 <= len(good) < 700
    assert_same(batch, list(good.values()))
