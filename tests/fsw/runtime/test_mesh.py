"""What the processes send one another, and the counting of lost messages."""

import contextlib

import msgpack
from harness import free_endpoint
from live import wait_until

from starloop.bus.codec import pack
from starloop.fsw.runtime.health import HealthMeter
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.runtime.processes.mesh import Mesh, payloads_in
from starloop.fsw.scenario import load_scenario


def test_every_batch_crosses_tcp_as_msgpack_with_the_bus_payloads_unchanged():
    blocks = simulate(load_scenario("demo", ["duration_s=2"]), block_s=0.15)
    batches = [b for block in blocks for b in block if b.topic != "event" and len(b)]
    endpoints = {name: free_endpoint() for name in "ab"}
    with contextlib.ExitStack() as stack:
        a, b = (stack.enter_context(contextlib.closing(Mesh(name, endpoints))) for name in "ab")
        b.listen([""])
        b.connect("a")
        wait_until(lambda: not b.receive() and list(a.newcomers()) == ["b"], "the subscription")
        for batch in batches:
            a.send_batch(batch)
            assert b.inbox.poll(60_000)
            topic, body = b.receive()
            assert type(msgpack.unpackb(body)) is (dict if len(batch) == 1 else list)
            assert (topic, payloads_in(body)) == (batch.topic, list(map(pack, batch.messages())))
    assert {1, 2, 15, 16} <= {len(batch) for batch in batches}


def test_a_message_that_was_overtaken_is_not_lost():
    meter = HealthMeter()
    for seq in (5, 6, 8, 7, 9, 9, 12, 0, 1):
        meter.follow("gyro/x", seq)
    assert meter.report()["lost"] == 2
