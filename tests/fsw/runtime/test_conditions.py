"""Which alarms and faults stand after a series of events."""

import itertools

import pytest

from starloop.fsw.estimator.io.events import _ALARMS
from starloop.fsw.runtime.conditions import Conditions
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.scenario import load_scenario

OVERLAPPING = [(1, 8), (2, 1), (4, 6), (5, 2)]  # start and duration


def note(conditions, name, source="st1", text="", t=0.0):
    conditions.note("event", {"t": t, "name": name, "source": source, "text": text})


def names(conditions):
    return [event["name"] for event in conditions.alarms()]


@pytest.mark.parametrize("commanded", [False, True])
def test_overlapping_faults_of_one_kind_keep_their_own_start_times(commanded):
    tables = (
        f'{{sensor="st1", kind="bias_step", start_s={a}, duration_s={d}}}' for a, d in OVERLAPPING
    )
    scenario = load_scenario("demo", ["duration_s=11", f"faults=[{', '.join(tables)}]"])
    conditions, seen = Conditions(), 0
    if commanded:
        for start, duration in OVERLAPPING:
            args = {"sensor": "st1", "kind": "bias_step", "duration_s": duration}
            conditions.note("command", {"t": start, "name": "inject", "args": args})
    else:
        conditions.expect(scenario.faults)
    for batch in itertools.chain.from_iterable(simulate(scenario, estimate=False)):
        for event in batch.messages() if batch.topic == "event" else ():
            conditions.note("event", event)
            active = [a for a, d in OVERLAPPING if a <= event["t"] < a + d]
            assert [fault["t"] for fault in conditions.events] == active
            seen += 1
    assert seen == 8


def test_a_recovery_ends_only_its_own_alarm():
    for (name, _, recovery), (other, _, _) in itertools.product(_ALARMS.values(), repeat=2):
        conditions = Conditions()
        note(conditions, name)
        note(conditions, other)
        note(conditions, "recovered", text=f"st1 {recovery}")
        assert names(conditions) == ([] if other == name else [other])


def test_the_estimators_alarms_end_with_its_process():
    conditions = Conditions()
    note(conditions, "stale")
    note(conditions, "inconsistent", "estimator")
    note(conditions, "participant_silent", "st2")
    note(conditions, "process_died", "estimator")
    assert names(conditions) == ["participant_silent", "process_died"]
    note(conditions, "process_restarted", "estimator")
    note(conditions, "failed", "launcher")
    assert names(conditions) == ["participant_silent", "failed"]
