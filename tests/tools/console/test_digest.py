"""What the server makes of the bus: thin, bounded, and with its peaks."""

import json
import random

import numpy as np
import pytest
from harness import FORMAT_1
from scipy.spatial.transform import Rotation

from starloop.bus.codec import pack
from starloop.bus.recording import Recording
from starloop.tools.console.digest import HISTORY_ROWS, Digest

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
