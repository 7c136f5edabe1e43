"""Prints `attitude` and `tracker/*`.    python subscriber.py [TELEMETRY]

A reader that is slower than the bus falls behind: see newest.py.
"""

import sys

import msgpack
import zmq

bus = zmq.Context().socket(zmq.SUB)
bus.connect(sys.argv[1] if sys.argv[1:] else "tcp://127.0.0.1:9872")
for prefix in ("attitude", "tracker/"):
    bus.subscribe(prefix)
while True:
    topic, payload = bus.recv_multipart()
    message = msgpack.unpackb(payload)
    print(topic.decode(), message["seq"], message["t"], message.get("q"), flush=True)
