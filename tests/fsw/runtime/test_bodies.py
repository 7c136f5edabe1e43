"""What the processes send one another arrives as it was."""

from starloop.bus.batch import Batch
from starloop.bus.codec import pack
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.runtime.processes.bodies import batch_body, bundled, contents
from starloop.fsw.scenario import load_scenario


def test_payloads_arrive_alone_and_together():
    payloads = [pack({"t": 0.5, "seq": seq}) for seq in range(3)]
    assert contents(payloads[0]) == payloads[:1]
    assert contents(bundled(payloads)) == payloads


def test_every_batch_of_a_run_gives_the_same_bytes_after_the_trip():
    topics = set()
    for batches in simulate(load_scenario("demo", ["duration_s=2"])):
        for batch in batches:
            arrived = contents(batch_body(batch))
            assert isinstance(arrived, Batch)
            assert list(map(pack, arrived.messages())) == list(map(pack, batch.messages()))
            assert all(column.flags.writeable for column in arrived.columns.values())
            topics.add(arrived.topic)
    assert {"truth", "gyro/gyro", "tracker/st1", "attitude", "event"} <= topics
