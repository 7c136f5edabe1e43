"""`starloop nasa42`, with messages that 42 itself has sent."""

import itertools
import re
import socket

import erfa
import numpy as np
import pytest
from devices import client, counts, log_until
from harness import free_port, outside_data
from live import PATIENCE_S, Live, recorded

from starloop.fsw.scenario import load_scenario
from starloop.fsw.world.ephemeris import sun_and_field
from starloop.tools.links.nasa42 import parse

EPOCH = "epoch=2024-04-08T00:00:00Z"


@pytest.fixture
def messages():
    text = outside_data("formats/nasa42/socket.txt").read_text()
    return re.findall(r"TIME.*?\[ENDMSG\]\n", text, re.DOTALL)


def test_the_sun_and_the_field_are_inertial_and_close_to_ours(messages):
    epoch, suns = load_scenario("demo", [EPOCH]).start, []
    for number, (before, text) in enumerate(itertools.pairwise(messages), 2):
        time, topics = parse(text, 0, 0, parse(before, 0, 0, [])[1]["truth"]["q"])
        assert (time - epoch).total_seconds() == pytest.approx(number / 10)
        given = topics["environment"]
        sun, field = sun_and_field(epoch, number / 10, np.array(given["position"]))
        # 42's Sun is in the axes of the date, which have precessed by 0.34°.
        assert np.linalg.norm(given["sun"] - erfa.pmat06(2460408.5, 0) @ sun) < 3e-4
        assert np.linalg.norm(given["field"] - field) < 0.01 * np.linalg.norm(field)
        suns.append(given["sun"])
    assert np.ptp(suns, axis=0).max() < 1e-6


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("TIME", "TIM", "no TIME"),
        ("SC[0]", "SC[1]", r"no SC\[0\].qn"),
        ("qn = [2.97", "qn = [9.97", "unit quaternion"),
        ("PosN = [6.369110518417e+06", "PosN = [nan", "finite"),
    ],
)
def test_a_bad_message_names_its_cause(messages, old, new, cause):
    with pytest.raises(ValueError, match=cause):
        parse(messages[0].replace(old, new), 0, 0, [])


@pytest.mark.parametrize("speed", ["max", 1])
def test_42_is_the_world_until_it_ends(messages, tmp_path, speed):
    port, out = free_port(), tmp_path / "run.mcap"
    settings = [f"--set={each}" for each in (EPOCH, "world.external=true", "estimator.rate_hz=20")]
    with Live(*settings, "--speed", speed, "--out", out, "--paused", topics=["event"]) as live:
        link = live.enter_context(client("nasa42", "--tcp-listen", port, *live.options))
        log_until(link, "the bus is connected")
        with socket.create_connection(("127.0.0.1", port), PATIENCE_S) as line:
            for text in ["noise [ENDMSG]\n", *messages]:
                line.sendall(text.encode())
                assert line.recv(4) == b"Ack\0"
                if text is messages[0]:
                    live.command("resume")
        result = live.result()
        assert counts(link) == {"received": 21, "published": 20, "malformed": 1}
    truth, environment = recorded(out, "truth"), recorded(out, "environment")
    assert (
        [m["t"] for m in truth] == [m["t"] for m in environment] == [k / 10 for k in range(1, 21)]
    )
    assert truth[0]["q"] == [0.2970455206341, 0.07069619089064, 0.2835841375021, 0.9090357771958]
    assert environment[0]["position"] == pytest.approx([6369110.518, 1427708.321, 1827383.319])
    gyro = next(m for m in recorded(out, "gyro/gyro") if m["t"] > 0.995)
    assert gyro["rate"] == pytest.approx(truth[9]["rate"], abs=2e-4)
    assert result["valid_fraction"] > 0.8 and result["attitude_error_rms_arcsec"] < 15
