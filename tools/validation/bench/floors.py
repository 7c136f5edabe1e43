"""The bare programs that the real-time rows are measured against. Each runs as a process."""

import sys
import time

import msgpack
import zmq


def source(endpoint: str, start: str) -> None:
    """A gyro at 100 Hz. Each sample has the time at which it was sent."""
    out = zmq.Context().socket(zmq.PUB)
    out.bind(endpoint)
    for seq in range(100 * 60):
        time.sleep(max(float(start) + seq / 100 - time.time(), 0.0))
        sample = {"t": time.time(), "seq": seq, "valid": True, "dt": 0.01, "rate": [0.1] * 3}
        out.send_multipart([b"gyro/gyro", msgpack.packb(sample)])


def hop(before: str, after: str, job: str) -> None:
    """Pass each message on. To `estimate` is to unpack it, and pack an attitude in its place."""
    context = zmq.Context()
    inbox, out = context.socket(zmq.SUB), context.socket(zmq.PUB)
    inbox.subscribe(b"")
    inbox.connect(before)
    out.bind(after)
    sizes = {"q": 4, "rate": 3, "bias": 3, "cov": 9, "inv_cov": 9, "mode_prob": 3}
    attitude = {"valid": True} | {name: [0.1] * size for name, size in sizes.items()}
    inbox.rcvtimeo = 600_000  # in case the benchmark is killed
    while True:
        frames = inbox.recv_multipart()
        if job == "estimate":
            sample = msgpack.unpackb(frames[1])
            frames = [b"bare", msgpack.packb({"t": sample["t"], "seq": sample["seq"], **attitude})]
        out.send_multipart(frames)


def sleep(rate: str, seconds: str) -> None:
    """Wake at absolute deadlines, and print the 99th percentile of the lateness of each second."""
    start, rate_hz = time.monotonic(), int(rate)
    for second in range(int(seconds)):
        lateness = []
        for tick in range(1, rate_hz + 1):
            deadline = start + second + tick / rate_hz
            time.sleep(max(deadline - time.monotonic(), 0.0))
            lateness.append(time.monotonic() - deadline)
        print(sorted(lateness)[rate_hz * 99 // 100])


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
