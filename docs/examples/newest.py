"""A slow display that always shows the newest attitude.    python newest.py [TELEMETRY]"""

import sys
import time

import msgpack
import zmq

bus = zmq.Context().socket(zmq.SUB)
bus.rcvhwm = 0  # no limit: a full queue would keep the old messages and drop the new ones
bus.connect(sys.argv[1] if sys.argv[1:] else "tcp://127.0.0.1:9872")
bus.subscribe("attitude")
while True:
    topic, payload = bus.recv_multipart()
    while bus.poll(0):  # drain the queue; zmq.CONFLATE does not work with two frames
        topic, payload = bus.recv_multipart()
    message = msgpack.unpackb(payload)
    print(message["t"], message["q"], flush=True)
    time.sleep(1)
