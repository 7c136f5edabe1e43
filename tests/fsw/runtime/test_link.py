"""The mesh's lanes, and the counting of lost messages."""

import contextlib
import random

from live import wait_until

from starloop.fsw.runtime.health import Meter
from starloop.fsw.runtime.processes.folder import socket_folder
from starloop.fsw.runtime.processes.mesh import Link


def test_what_does_not_fit_a_lane_arrives_all_the_same():
    rng = random.Random(1)
    payloads = [rng.randbytes(rng.choice([0, 400, 4000, 5000])) for _ in range(2000)]
    with socket_folder() as folder, contextlib.ExitStack() as stack:
        places = {name: folder / name for name in "ab"}
        a, b = (stack.enter_context(contextlib.closing(Link(name, places))) for name in "ab")
        b.listen([])
        b.connect("a")
        wait_until(lambda: not b.receive() and list(a.newcomers()) == ["b"], "the subscription")
        for payload in payloads:  # twice what the pipe holds
            a.rush("b", "gyro/x", payload)
        received = []
        while len(received) < len(payloads):
            received += filter(None, [b.receive(1.0)])
    assert sorted(received) == sorted(("gyro/x", payload) for payload in payloads)


def test_a_message_that_was_overtaken_is_not_lost():
    meter = Meter()
    for seq in (5, 6, 8, 7, 9, 9, 12, 0, 1):
        meter.follow("gyro/x", seq)
    assert meter.report()["lost"] == 2
