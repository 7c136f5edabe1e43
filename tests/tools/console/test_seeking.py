"""However the console comes to a time of a replay, it shows what playing up to there shows."""

import contextlib
import json
import random

import pytest
from consoles import PATIENCE_S, Site, chromium, until, visit
from harness import starloop
from playwright.sync_api import expect
from websockets.sync.client import connect

from starloop.bus.client import Client
from starloop.bus.recording import Recording
from starloop.bus.security import ClientKeys
from starloop.tools.console.state import State
from starloop.tools.files.recordings.origin import recorded_scenario

# So slow that the replay, although it plays, stays at the time that it was sent to.
CRAWL = 1e-12
HAS_ARRIVED = """([t, mode]) => document.body.dataset.link === mode
    && Math.abs(document.querySelector("[name=seek]").valueAsNumber - t) < 1e-6"""
# The words, the levels and the pixels of all but the controls.
PAGE_STATE = """() => Object.fromEntries(
    [...document.querySelectorAll(".figures, #annunciator, section:not(#controls)")].map((part) => [
        part.id || "header",
        {
            text: part.innerText,
            marks: [...part.querySelectorAll("*")].map((node) => `${node.className} ${node.dataset.level}`).join(),
            pictures: [...part.querySelectorAll("canvas")].map((canvas) => {
                const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
                return new Int32Array(data.buffer).reduce((hash, pixel) => (Math.imul(hash, 31) + pixel) | 0, 0);
            }),
        },
    ]))"""  # noqa: E501


@pytest.fixture(scope="module")
def faults(tmp_path_factory):
    path = tmp_path_factory.mktemp("seeking") / "faults.mcap"
    starloop("simulate", "faults", "--out", path)
    return path


def command(site, name, **args):
    with contextlib.closing(Client(site.telemetry, site.inbound, ClientKeys())) as client:
        assert client.command(name, args, PATIENCE_S)["ok"]


def state_at(page, t, mode):
    until(lambda: page.evaluate(HAS_ARRIVED, [t, mode]))
    return page.evaluate(PAGE_STATE)


def go_to(page, t):
    page.get_by_label("Go to time, s").fill(f"{t:.2f}")
    page.keyboard.press("Enter")


def test_after_a_seek_the_page_equals_that_of_playing_there(faults):
    chance, site, played = random.Random(1), Site(), {}
    ticks = sorted([40_300, *chance.sample(range(1, 72_000), 20)])
    times = [tick / 100 for tick in ticks]
    with (
        chromium() as browser,
        site.start("replay", faults, "--display", "--paused", "--hold"),
        visit(browser, site.url) as page,
    ):
        state_at(page, 0, "paused")
        for before, tick in zip([0, *ticks], ticks, strict=False):
            command(site, "step", count=tick - before)
            played[tick / 100] = state_at(page, tick / 100, "paused")
        page.get_by_role("button", name="10 min").click()
        expect(page.locator("#windows [aria-pressed=true]")).to_have_text("10 min")
        ten_minutes = state_at(page, times[-1], "paused")
        page.get_by_role("button", name="1 min").click()

        for mode in ("paused", "live"):
            for t in chance.sample(times, len(times)):
                go_to(page, t)
                assert state_at(page, t, mode) == played[t], (mode, t)
            command(site, "speed", speed=CRAWL)
            command(site, "resume" if mode == "paused" else "pause")

        # Longer plots are filled from the past too.
        go_to(page, times[-1])
        state_at(page, times[-1], "paused")
        page.get_by_role("button", name="10 min").click()
        expect(page.locator("#windows [aria-pressed=true]")).to_have_text("10 min")
        until(lambda: page.evaluate(PAGE_STATE) == ten_minutes)

    stuck = played[403.0]
    assert "gyro repeats one value" in stuck["annunciator"]["text"]
    assert "gyro stuck, since 400.0 s" in stuck["annunciator"]["text"]
    assert "gyro\tstuck" in stuck["health"]["text"]
    assert len({state["errors"]["pictures"][0] for state in played.values()}) == len(times)


def stream(site):
    return connect(f"ws://127.0.0.1:{site.port}/stream", proxy=None, max_size=None, max_queue=None)


def frames(link):
    while True:
        frame = json.loads(link.recv(PATIENCE_S))
        link.send("ack")
        if not frame["state"]["seeking"] and frame["state"]["clock"]:
            yield frame


def first_frame_at(site, t):
    """What a page gets that opens once the console has come to that time."""
    for _ in range(2):
        with stream(site) as link:
            frame = next(frame for frame in frames(link) if frame["state"]["t"] == t)
    rows = {key: [row for row in rows if row[0] > t - 65] for key, rows in frame["rows"].items()}
    shown = {key: frame["state"][key] for key in ("latest", "health", "alarms", "faults", "gap_t")}
    events = [{**event, "seq": None} for event in frame["events"]]
    return shown | {"events": events, "rows": {key: some for key, some in rows.items() if some}}


@pytest.mark.parametrize("how", [(), ("--estimate",)])
def test_a_console_that_joins_late_or_plays_on_from_a_seek_has_the_same_state(tmp_path, how):
    path, site = tmp_path / "run.mcap", Site()
    faults = [
        '{sensor="st1", kind="reordering", start_s=85}',
        '{sensor="st2", kind="dropout", start_s=5}',  # its last message is older than the plots
    ]
    starloop("simulate", "--duration", 100, f"--set=faults=[{', '.join(faults)}]", "--out", path)
    with site.start("replay", path, "--paused", "--hold", *how):
        with site.start("display"):
            first_frame_at(site, 0.0)
            command(site, "step", count=9500)
            played = first_frame_at(site, 95.0)
            for t in (90.05, 91.15):
                command(site, "seek", t=t)
                first_frame_at(site, t)
                command(site, "step", count=round((95 - t) * 100))
                assert first_frame_at(site, 95.0) == played
        with site.start("display"):
            assert first_frame_at(site, 95.0) == played
    assert played["faults"][0] == {"sensor": "st2", "kind": "dropout", "t": 5.0}
    assert played["latest"]["tracker/st2"]["t"] < 5 and len(played["rows"]["error"]) == 651


def test_each_frame_of_a_playing_replay_has_the_state_of_its_own_time(faults):
    site, states = Site(), []
    with (
        site.start("replay", faults, "--display", "--hold", "--speed", 5),
        stream(site) as link,
    ):
        command(site, "seek", t=398)
        for frame in frames(link):
            if frame["state"]["t"] >= 398:
                states.append(frame["state"])
            if len(states) >= 10 and frame["state"]["t"] > 402:
                break
    # Here the tags are in order, so the messages up to a time are those with a tag up to it.
    recording = Recording(faults)
    reference, reached = State(recorded_scenario(recording), replayed=True), -1.0
    blocks = list(recording.blocks(set(recording.topics) - {"consumed"}))
    for state in states:
        for block in blocks:
            new = block.take((reached < block.t) & (block.t <= state["clock"]["t"] + 1e-9))
            for topic, rows in new.by_topic():
                reference.add(topic, new.payloads[rows].tolist())
        reference.clock, reached = state["clock"], state["clock"]["t"] + 1e-9
        reference.update()
        expected = json.loads(json.dumps(reference.describe(set())), parse_constant=lambda _: None)
        assert {key: state[key] for key in expected} == expected
