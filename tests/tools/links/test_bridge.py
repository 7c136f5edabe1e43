"""`starloop bridge` between a device's own code and two plain ZeroMQ sockets."""

import os
import random
import socket

import msgpack
import pytest
import space_packets
import zmq
from devices import SerialDevice, UdpDevice, bridge, counts, log_until
from harness import free_port, starloop
from sample_messages import sample

from starloop.fsw.scenario import load_scenario

RATE = [0.1, -0.2, 1e-300]


class Bus:
    """The two public ports of a run."""

    def __init__(self, context):
        self.out, self.inbound = context.socket(zmq.XPUB), context.socket(zmq.SUB)
        self.out.rcvtimeo = self.inbound.rcvtimeo = 60_000
        self.inbound.subscribe("")
        self.options = []
        for option, end in (("--telemetry", self.out), ("--inbound", self.inbound)):
            end.bind("tcp://127.0.0.1:*")
            self.options += [option, end.last_endpoint.decode()]

    def greet(self, process):
        self.out.recv()
        self.publish("scenario", {"t": 0.0, "seq": 0, "json": load_scenario().to_json()})
        # A SUB socket sends its subscription only while it is being used.
        log_until(process, "the bus is connected", meanwhile=lambda: self.inbound.poll(0))

    def publish(self, topic, message):
        self.out.send_multipart([topic.encode(), msgpack.packb(message)])

    def receive(self):
        topic, payload = self.inbound.recv_multipart()
        return topic.decode(), msgpack.unpackb(payload)


@pytest.fixture
def bus():
    context = zmq.Context()
    yield Bus(context)
    context.destroy(linger=0)


def test_udp_carries_chosen_topics_down_and_only_good_inputs_up(bus):
    rng = random.Random(1)
    choice = ["--topic", "attitude", "--max-rate", 10]
    with UdpDevice() as device, bridge(*device.options, *bus.options, *choice) as process:
        bus.greet(process)
        sent = [sample("attitude", rng) | {"t": k / 100, "seq": k} for k in range(31)]
        for message in sent:
            bus.publish("truth", sample("truth", rng))
            bus.publish("attitude", message)
        packets = [device.receive() for _ in range(4)]
        assert [space_packets.header(p) for p in packets] == [
            (space_packets.ATTITUDE, k / 100, k) for k in (0, 10, 20, 30)
        ]
        assert space_packets.attitude(packets[3]) == (sent[30]["valid"], sent[30]["q"])
        device.send(packets[0])
        device.send(space_packets.command("echoed", "stop", telecommand=False))
        device.send(space_packets.gyro(0, 0.5, 0, 0.01, [float("nan"), 0, 0]))
        for _ in range(100):
            device.send(rng.randbytes(rng.randrange(1, 7)))
        device.send(space_packets.gyro(0, 0.5, 1, 0.01, RATE) + space_packets.command("c", "pause"))
        gyro = {"t": 0.5, "seq": 1, "valid": True, "dt": 0.01, "rate": RATE}
        assert bus.receive() == ("gyro/gyro", gyro)
        assert bus.receive() == ("command", {"id": "c", "name": "pause", "args": {}, "seq": 0})
        assert counts(process) == {"sent": 4, "received": 2, "malformed": 101, "refused": 2}


def test_serial_survives_noise_and_a_replug(bus, tmp_path):
    rng = random.Random(2)

    def exchange(first):
        intact = []
        for seq in range(first, first + 200):
            data = bytearray(space_packets.frame(space_packets.gyro(0, seq / 100, seq, 0.01, RATE)))
            if rng.random() < 0.3:
                data[rng.randrange(1, len(data) - 1)] ^= 1 << rng.randrange(8)
            else:
                intact.append(seq)
            device.write(rng.randbytes(rng.choice([0, 0, 20])) + data)
        arrived = [bus.receive()[1] for _ in intact]
        assert [(m["seq"], m["rate"]) for m in arrived] == [(seq, RATE) for seq in intact]
        message = sample("attitude", rng)
        bus.publish("attitude", message)
        assert space_packets.attitude(device.receive()) == (message["valid"], message["q"])
        return len(intact)

    with SerialDevice(tmp_path) as device, bridge(*device.options, *bus.options) as process:
        bus.greet(process)
        good = exchange(0)
        device.write(space_packets.frame(space_packets.ack(0, 1.0))[:20])
        device.unplug()
        log_until(process, "lost")
        device.plug()
        log_until(process, "is back")
        good += exchange(200)
        result = counts(process)
    assert result.pop("corrupt") >= 400 - good
    assert result == {"sent": 2, "received": good}


def test_a_serial_device_that_does_not_read_holds_up_nothing(bus, tmp_path):
    message = sample("attitude", random.Random(3))
    with SerialDevice(tmp_path) as device, bridge(*device.options, *bus.options) as process:
        bus.greet(process)
        for _ in range(900):
            bus.publish("attitude", message)
        log_until(process, "too slow")
        device.send(space_packets.ack(0, 1.0))
        assert bus.receive() == ("ack/gyro", {"t": 1.0, "seq": 0})
        assert counts(process)["dropped"] > 0


def test_bad_options_name_the_cause(bus):
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        port = free_port()
        for options, cause in [
            (["--udp-listen", f"0.0.0.0:{port}"], "--insecure"),
            (["--udp-listen", taken.getsockname()[1]], "in use"),
            (["--udp-listen", port, "--udp-send", port], "its own packets"),
            (["--udp-send", "127.0.0.1"], "HOST:PORT"),
            (["--serial", os.devnull + "x"], "No such file"),
        ]:
            assert cause in starloop("bridge", *options, *bus.options, status=2).stderr
