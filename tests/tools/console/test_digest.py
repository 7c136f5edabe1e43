"""What the server makes of the bus: thin, bounded, and with its peaks."""

import json
import random

import numpy as np
import pytest
from consoles import until
from harness import FORMAT_1, free_endpoint
from scipy.spatial.transform import Rotation

from starloop.bus.codec import pack
from starloop.bus.recording import Recording
from starloop.fsw.scenario import load_scenario
from starloop.tools.console.digest import Digest
from starloop.tools.console.traces import HISTORY_ROWS

ARCSEC = np.radians(1 / 3600)
BODY = Rotation.from_rotvec([0.3, -1.0, 2.0])
STEADY = {
    "valid": True,
    "q": BODY.as_quat().tolist(),
    "rate": [0.0] * 3,
    "bias": [0.0] * 3,
    "cov": (np.eye(3) * ARCSEC**2).ravel().tolist(),
    "inv_cov": (np.eye(3) / ARCSEC**2).ravel().tolist(),
    "mode_prob": [1.0],
}


def push_tick(digest, seq, t, **changes):
    digest.push("truth", pack({"t": t, "seq": seq, "q": STEADY["q"]}))
    digest.push("attitude", pack({"t": t, "seq": seq, **STEADY, **changes}))


def test_a_kilohertz_becomes_ten_rows_a_second_and_keeps_a_one_tick_peak():
    digest, rows = Digest(), []
    peak = (BODY * Rotation.from_rotvec([0, -50 * ARCSEC, 0])).as_quat().tolist()
    for seq in range(3000):
        push_tick(digest, seq, seq / 1000, **({"q": peak} if seq == 1234 else {}))
        if seq % 100 == 99:
            rows += json.loads(digest.frame())["rows"]["error"]
    assert len(rows) == 30 and rows == json.loads(digest.snapshot())["rows"]["error"]
    expected = np.zeros((30, 12))
    expected[:, 6:], expected[12, 2] = 3, -50
    assert np.array(rows)[:, 1:] == pytest.approx(expected, abs=1e-3)


def test_the_history_is_bounded():
    digest = Digest()
    for seq in range(HISTORY_ROWS + 1000):
        push_tick(digest, seq, seq / 10)
        if seq % 50 == 49:
            digest.frame()
    for rows in json.loads(digest.snapshot())["rows"].values():
        assert len(rows) == HISTORY_ROWS and rows[-1][0] == seq / 10


def test_a_count_is_a_trouble_only_while_it_rises(monkeypatch):
    digest, states = Digest(), []
    times = dict.fromkeys(("rate_hz", "tick_time", "lateness", "lateness_p99", "lateness_max"), 1.0)
    counts = dict.fromkeys(("pid", "seq", "lost", "late", "malformed", "limited"), 0)
    for now, overruns in ((0, 5), (1, 6), (9, 6), (12, 6)):
        monkeypatch.setattr("time.monotonic", lambda now=now: now)
        digest.push("health/world", pack({"t": now, "overruns": overruns, **times, **counts}))
        (row,) = json.loads(digest.frame())["state"]["health"]
        states.append((row.get("trouble"), row["rising"]))
    assert states == [(None, []), *[("overrunning", ["overruns"])] * 2, (None, [])]


def test_time_going_back_starts_the_page_afresh():
    digest = Digest()
    for t, reset in ((10.0, True), (11.0, None), (2.0, True)):
        digest.push("clock", pack({"t": t, "seq": 0, "speed": 1.0, "paused": False}))
        push_tick(digest, 0, t)
        assert json.loads(digest.frame()).get("reset") == reset
    assert [row[0] for row in json.loads(digest.snapshot())["rows"]["bias"]] == [2.0]


def test_rows_do_not_depend_on_how_the_messages_are_split_into_frames():
    chance, snapshots = np.random.default_rng(0), []
    biases = chance.normal(size=(500, 3)).tolist()
    order = np.argsort(np.arange(500) + chance.uniform(0, 30, 500)).tolist()  # some come late
    for every in (1, 7, 500):
        digest, page = Digest(), {}
        for count, seq in enumerate(order, 1):
            push_tick(digest, seq, seq / 100, bias=biases[seq])
            if count % every == 0 or count == 500:
                rows = json.loads(digest.frame())["rows"]["bias"]
                page |= {round(row[0] * 100) // 10: row for row in rows}
        snapshots.append(json.loads(digest.snapshot())["rows"]["bias"])
        assert [page[tenth] for tenth in range(50)] == snapshots[-1]
    assert snapshots[0] == snapshots[1] == snapshots[2]
    highest = np.degrees(np.reshape(biases, (50, 10, 3)).max(axis=1)) * 3600
    assert np.array(snapshots[0])[:, 2::2] == pytest.approx(highest, rel=1e-4)


def announce(digest, seq, t, **more):
    digest.push("scenario", pack({"t": t, "seq": seq, "json": load_scenario().to_json(), **more}))
    for number in (2 * seq, 2 * seq + 1):
        digest.push("clock", pack({"t": t, "seq": number, "speed": 1.0, "paused": True}))


def event(name, source="st1", t=0.0):
    return pack({"t": t, "seq": 0, "name": name, "level": "warning", "source": source, "text": ""})


@pytest.mark.parametrize("killed", [False, True])
def test_a_new_run_of_the_same_scenario_keeps_nothing_of_the_old_one(killed):
    digest = Digest()
    announce(digest, 3 if killed else 0, 0.0)
    push_tick(digest, 0, 0.0)
    digest.push("event", event("stale"))
    if not killed:
        digest.push("event", event("ended", "launcher"))
    old = json.loads(digest.frame())
    assert old["events"] and old["rows"] and old["state"]["alarms"]
    announce(digest, 0, 5.0)  # time does not go back
    new = json.loads(digest.frame())
    assert new["reset"] and new["scenario"] and new["state"]["run"] != old["state"]["run"]
    assert not any([new["events"], new["rows"], new["state"]["alarms"], new["state"]["latest"]])


@pytest.mark.parametrize("is_named", [False, True])
def test_a_replay_whose_history_is_out_of_reach_says_what_may_be_missing(is_named):
    digest, history = Digest(), {"history": free_endpoint()} if is_named else {}
    announce(digest, 0, 403.0, replay={"start": 0.0, "end": 720.0}, **history)
    until(lambda: digest.fetch_history(60) or not digest.is_seeking)
    state = json.loads(digest.frame())["state"]
    assert (state["t"], state["gap_t"], state["seeking"]) == (403.0, 403.0, False)


@pytest.mark.parametrize("seed", range(5))
def test_damaged_messages_are_counted_and_every_frame_is_strict_json(seed):
    digest, chance = Digest(), random.Random(seed)
    for count, (topic, _, payload) in enumerate(Recording(FORMAT_1).entries()):
        damaged = bytearray(payload)
        if chance.random() < 0.3:
            damaged[chance.randrange(len(damaged))] = chance.randrange(256)
        digest.push(topic, bytes(damaged))
        if count % 5 == 0:
            frame = json.loads(digest.frame(), parse_constant=pytest.fail)
    assert frame["state"]["malformed"] > 0 and "attitude" in frame["state"]["latest"]
