import numpy as np
import pytest

from starloop.bus.batch import Batch
from starloop.bus.codec import pack
from starloop.bus.errors import InputError
from starloop.bus.recording import Recorder
from starloop.fsw.scenario import load_scenario
from starloop.tools.analysis.flight import Flight, load_flight

Q = [0.0, 0.0, 0.0, 1.0]


def frame(t, **fields):
    return {"t": t, "seq": 0, "valid": True, "q": Q, **fields}


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "log.mcap"
    with Recorder(path, load_scenario("demo", ["duration_s=1"]).header()) as recorder:
        for message in (frame(3.0), frame(1.0), frame(1.0), {"t": 2.0, "seq": 0, "valid": False}):
            recorder.write("tracker/st1", message["t"], pack(message))
        recorder.write("torque", 1.0, pack({"t": 1.0, "seq": 0, "torque": [0.0, 0.0, 1.0]}))
    return path


def test_samples_are_valid_sorted_and_unrepeated_whatever_the_scenarios_duration(log):
    flight = load_flight(log)
    assert flight.topics["tracker/st1"]["t"].tolist() == [1, 1, 2, 3]
    assert flight.samples("st1")["t"].tolist() == [1, 3]
    assert flight.samples("st2") is None


def test_duration_settings_and_topics_apply(log):
    flight = load_flight(log, ["sensors.st1.sigma_arcsec=7"], duration_s=2.5, topics=None)
    assert flight.samples("st1")["t"].tolist() == [1]
    assert flight.scenario.sensors["st1"].sigma_arcsec == 7
    assert "torque" in flight.topics
    assert "torque" not in load_flight(log).topics
    with pytest.raises(InputError, match="sigma_arcsec"):
        load_flight(log, ["sensors.st1.sigma_arcsek=7"])


def test_batches_with_different_fields_join_as_their_messages_would():
    messages = [frame(0.0), frame(1.0, star_ids=[1], taste=2.0), frame(2.0, star_ids=[3, 4])]
    parts = [Batch.from_messages("tracker/st1", [message]) for message in messages]
    joined = Flight.from_batches(load_scenario(), parts).topics["tracker/st1"]
    whole = Batch.from_messages("tracker/st1", messages)
    np.testing.assert_equal(joined.columns, whole.columns)
    np.testing.assert_equal(joined.lengths, whole.lengths)


def test_many_batches_join_in_order_of_time_and_are_left_as_they_were():
    messages = [frame(float(t * 7 % 50), star_ids=[t] * (1 + t // 20)) for t in range(50)]
    parts = [Batch.from_messages("tracker/st1", messages[at : at + 5]) for at in range(0, 50, 5)]
    joined = Flight.from_batches(load_scenario(), parts).topics["tracker/st1"]
    assert list(joined.messages()) == sorted(messages, key=lambda message: message["t"])
    assert [message for part in parts for message in part.messages()] == messages


def test_fields_that_are_not_needed_are_not_kept(log):
    columns = load_flight(log, without={"tracker": ["seq"]}).topics["tracker/st1"].columns
    assert list(columns) == ["t", "valid", "q"]
