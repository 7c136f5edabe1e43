"""The bare programs that the real-time rows are measured against. Each runs as a process."""

import sys
import time

import msgpack
import zmq


def echo() -> None:
    """Unpack each message and send it back packed, over the same kinds of socket as the bus."""
    context = zmq.Context()
    inbox, out = context.socket(zmq.SUB), context.socket(zmq.PUB)
    inbox.subscribe(b"")
    print(*(s.bind_to_random_port("tcp://127.0.0.1") for s in (inbox, out)), flush=True)
    while inbox.poll(60_000):
        topic, payload = inbox.recv_multipart()
        out.send_multipart([topic, msgpack.packb(msgpack.unpackb(payload))])


def sleep(rate_hz: int, seconds: int) -> None:
    """Wake at absolute deadlines, and print the 99th percentile of the lateness of each second."""
    start = time.monotonic()
    for second in range(seconds):
        lateness = []
        for tick in range(1, rate_hz + 1):
            deadline = start + second + tick / rate_hz
            time.sleep(max(deadline - time.monotonic(), 0.0))
            lateness.append(time.monotonic() - deadline)
        print(sorted(lateness)[rate_hz * 99 // 100])


if __name__ == "__main__":
    echo() if sys.argv[1] == "echo" else sleep(*map(int, sys.argv[2:]))
