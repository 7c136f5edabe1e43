"""One live run with a plug-in's sensor, fed to all three displays and held against its recording.

The database is stopped for 30 s of it. The tests share one function, so that CI runs it once.
"""

import json
import math
import re
import sys
import time
from contextlib import ExitStack
from urllib.parse import urljoin

import numpy as np
import pytest
from consoles import chromium, until, visit
from displays import Feed, FoxgloveClient, InfluxDb, openmct_folder
from harness import ROOT, free_port, starloop
from live import Live, recorded
from mcap.reader import make_reader
from playwright.sync_api import expect
from scipy.spatial.transform import Rotation

from starloop.bus.recording import Recording
from starloop.tools.api import RunError, latest

OUTAGE_S, CALM_S = 30, 10
EPOCH_NS = 1_893_456_000 * 10**9
MOUNT = Rotation.from_rotvec([0.3, -0.2, 0.1])
SCENARIO = f"""
epoch = "2030-01-01T00:00:00Z"
estimator.rate_hz = 10
orbit.altitude_km = 550
world.profile = [{{ mode = "nadir" }}]
sensors.gyro = {{ type = "gyro", rate_hz = 10 }}
sensors.limb = {{ type = "horizon", max_tilt_deg = 90, mount = {MOUNT.as_quat().tolist()} }}
sensors.'st "1", a=b' = {{ type = "tracker", rate_hz = 5, mount = [1, 0, 0, 0], sun_exclusion_deg = 0 }}
"""  # noqa: E501
TRACKER = 'tracker/st "1", a=b'
ROWS = "table.c-telemetry-table__body tbody tr"
WATCH = """async (key) => {
    const object = await openmct.objects.get({ namespace: "starloop", key });
    window.seen = [];
    openmct.telemetry.subscribe(object, (data) => seen.push(...data), { strategy: "batch" });
}"""
REQUEST = """async (key) => {
    const object = await openmct.objects.get({ namespace: "starloop", key });
    return openmct.telemetry.request(object, { start: 0, end: 1e13 });
}"""


def time_ns(message):
    return EPOCH_NS + round(message["t"] * 1e9)


def single_values(message):
    values = {}
    for key, value in message.items():
        many = isinstance(value, list)
        values |= {f"{key}_{i}": v for i, v in enumerate(value)} if many else {key: value}
    return {k: v for k, v in values.items() if not isinstance(v, float) or math.isfinite(v)}


@pytest.mark.timeout(600)
def test_every_display_shows_what_was_recorded(tmp_path):
    (scenario := tmp_path / "feed.toml").write_text(SCENARIO)
    path, foxglove_port, openmct_port = tmp_path / "run.mcap", free_port(), free_port()
    with ExitStack() as stack:
        database = stack.enter_context(InfluxDb(tmp_path))
        plugin = "--plugin", ROOT / "docs/examples/horizon.py"
        run = stack.enter_context(Live(scenario, *plugin, "--paused", "--out", path))
        displays = ["--foxglove", foxglove_port, "--influx", database.database("live")]
        displays += ["--openmct", openmct_port, "--openmct-dist", openmct_folder()]
        feed = stack.enter_context(Feed(run.endpoints[0], *displays))
        foxglove = stack.enter_context(FoxgloveClient(foxglove_port))
        run.until("clock")
        until(lambda: foxglove.messages["clock"])
        run.command("resume")
        run.until("attitude", lambda message: message["t"] > CALM_S)
        database.stop()
        away_at = time.monotonic()
        check_slow_readers(run)
        assert not run.command("disable", sensor='no "such", \\')["ok"]
        time.sleep(max(away_at + OUTAGE_S - time.monotonic(), 0))
        database.start()
        until(lambda: feed.log.count("writing to InfluxDB") == 2)
        back_t = latest("attitude", run.endpoints[0])["t"] + 2
        run.until("health/estimator", lambda message: message["t"] > back_t)
        overruns = [(m["t"], m["overruns"]) for m in run.seen["health/estimator"]]
        with (
            chromium() as browser,
            visit(browser, f"http://127.0.0.1:{openmct_port}/", (1400, 900)) as page,
        ):
            shown_live = use_openmct(page, run)
            run.command("stop")
            run.result()
            check_openmct(page, path, shown_live)
        counts = feed.result()
        check_influx(database, path)
        check_dashboard(database)
        check_foxglove(foxglove, path, tmp_path)
    assert counts["influx"]["dropped"] == counts["influx"]["refused"] == 0
    assert counts["bus"]["missing"] == counts["bus"]["malformed"] == 0
    assert any(f"cannot write to {database.url}/write" in text for text in counts["warnings"])
    before = max(count for t, count in overruns if t <= CALM_S)
    print(f"overruns: {before} before the outage, {overruns[-1][1]} after it")
    # A loop that waited for the database would overrun at all 300 ticks; a busy machine at a few.
    assert overruns[-1][1] - before < 15, overruns
    with pytest.raises(RunError, match="no message on 'attitude'"):
        until(lambda: not latest("attitude", run.endpoints[0], timeout_s=0.1))


def check_slow_readers(run):
    """Either is as new as what another client had a moment earlier."""
    recipe = run.start(sys.executable, ROOT / "docs/examples/newest.py", run.endpoints[0])
    first = latest("attitude", run.endpoints[0])
    times = [float(recipe.stdout.readline().split()[0]) for _ in range(6)]
    newest = latest("attitude", run.endpoints[0])
    assert times[-1] - times[0] > 4 and newest["t"] - first["t"] > 4
    assert newest == run.until("attitude", seq=newest["seq"])
    recipe.kill()
    recipe.wait()


def open_table(page, key):
    """The query makes it a new page, so nothing is left from the view before."""
    page.goto(urljoin(page.url, f"/?{key}#/browse/starloop:{key}?view=table"))
    expect(page.locator(ROWS).first).to_be_visible()


def use_openmct(page, run):
    page.get_by_label("Expand Starloop folder").click()
    page.get_by_label("Expand attitude folder").click()
    page.get_by_role("treeitem", name="attitude rate_y").click()
    expect(page.locator(".gl-plot-y-label")).to_contain_text("rate_y (rad/s)")
    open_table(page, "tracker.st-20--22-1-22--2c--20-a-3d-b~valid")
    page.evaluate(WATCH, "attitude~all")
    run.command("inject", sensor=TRACKER.partition("/")[2], kind="blinding", duration_s=1)
    expect(page.locator("td.is-limit--yellow").first).to_have_text("false")
    expect(page.locator("td.is-limit--yellow", has_text="true")).to_have_count(0)
    page.wait_for_function("seen.length > 20")
    return page.evaluate("seen")


def check_openmct(page, path, shown_live):
    def data(topic):
        return [single_values(m) | {"utc": time_ns(m) / 10**6} for m in recorded(path, topic)]

    first = shown_live[0]["seq"]
    assert shown_live == data("attitude")[first : first + len(shown_live)]
    open_table(page, "attitude~q_3")
    cells = [row.split("\n") for row in page.locator(ROWS).all_inner_texts()]
    wanted = {
        np.datetime_as_string(np.datetime64(time_ns(m), "ns"), "ms").replace("T", " ") + "Z": m
        for m in recorded(path, "attitude")
    }
    assert len(cells) > 10
    assert all(float(value) == wanted[utc.strip()]["q"][3] for _, utc, value, *_ in cells)
    assert page.evaluate(REQUEST, "attitude~all") == data("attitude")
    assert page.evaluate(REQUEST, "horizon.limb~all") == data("horizon/limb")


def check_influx(database, path):
    topics = [t for t in Recording(path).topics if t.partition("/")[0] not in ("clock", "health")]
    assert {"horizon/limb", TRACKER, "event", "consumed"} <= set(topics)
    for topic in topics:
        family, _, name = topic.partition("/")
        where = f" WHERE \"name\"::tag = '{name}'" if name else ""
        rows = database.query(f'SELECT *::field FROM "{family}"{where}', "live")
        wanted = [single_values(m) | {"time": time_ns(m)} for m in recorded(path, topic)]
        for message in wanted:
            message |= {"args": json.dumps(message["args"])} if "args" in message else {}
        # The run's last event comes after its recording is closed.
        rows = [row for row in rows if row.get("name") != "ended"]
        assert sorted(rows, key=lambda row: row["seq"]) == wanted, topic


def check_dashboard(database):
    """With the variables that Grafana would fill in."""
    panels = json.loads((ROOT / "configs/grafana.json").read_text(encoding="utf-8"))["panels"]
    span = f"time >= {EPOCH_NS} AND time < {EPOCH_NS + 600 * 10**9}"
    found = {}
    for panel in panels:
        (target,) = panel["targets"]
        query = target["query"].replace("$timeFilter", span).replace("$__interval", "100ms")
        found[panel["title"]] = rows = database.query(query, "live")
        assert rows and set(re.findall(r' AS "(\w+)"', query)) <= rows[-1].keys(), query
    (last,) = database.query("SELECT * FROM attitude ORDER BY time DESC LIMIT 1", "live")
    for title, value in {
        "Attitude, inertial to body": last["q_2"],
        "Attitude 3σ, body axes": 3 * math.degrees(last["cov_8"] ** 0.5) * 3600,
        "Body rate": math.degrees(last["rate_2"]),
        "Gyro bias": math.degrees(last["bias_2"]) * 3600,
    }.items():
        assert found[title][-1]["z"] == pytest.approx(value, rel=1e-7)


def check_foxglove(client, path, folder):
    for topic in ("attitude", "truth", "gyro/gyro", "horizon/limb", TRACKER):
        assert client.messages[topic] == [(time_ns(m), m) for m in recorded(path, topic)], topic
    channels = {channel["topic"]: channel for channel in client.channels.values()}
    assert channels.keys() >= set(Recording(path).topics)
    assert {(c["encoding"], c["schemaEncoding"]) for c in channels.values()} == {
        ("json", "jsonschema")
    }
    rate = json.loads(channels["attitude"]["schema"])["properties"]["rate"]
    assert "[rad/s]" in rate["description"]
    assert channels["tf"]["schemaName"] == "foxglove.FrameTransforms"

    # The chain of frames takes the sensor's observation to the inertial reference.
    seen = [m for m in recorded(path, "horizon/limb") if m["valid"]][10]
    links = {
        link["child_frame_id"]: link
        for moment, message in client.messages["tf"]
        for link in message["transforms"]
        if moment == time_ns(seen)
    }
    direction, frame = seen["obs"], "limb"
    while frame != "inertial":
        assert links[frame]["timestamp"] == {"sec": time_ns(seen) // 10**9, "nsec": 0}
        direction = Rotation.from_quat([*map(links[frame]["rotation"].get, "xyzw")]).apply(
            direction
        )
        frame = links[frame]["parent_frame_id"]
    assert np.degrees(np.linalg.norm(direction - seen["ref"])) < 0.25  # 5σ of its noise

    starloop("export", path, "--out", folder / "foxglove.mcap")
    with (folder / "foxglove.mcap").open("rb") as file:
        found = make_reader(file).iter_messages(["tf"])
        exported = [(message.log_time, json.loads(message.data)) for _, _, message in found]
    assert sorted(exported, key=str) == sorted(client.messages["tf"], key=str)
