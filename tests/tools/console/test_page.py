"""The console in headless Chromium, against live runs and replays."""

import contextlib
import json
import re
import signal

import numpy as np
import pytest
from consoles import Site, chromium, until, visit
from harness import FORMAT_1, starloop
from playwright.sync_api import expect
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

from starloop.bus.codec import pack, unpack
from starloop.bus.recording import Recorder, Recording
from starloop.tools.api import read_topic

ARCSEC = np.radians(1 / 3600)
MARKUP = "<img src=x onerror=alert(1)>"
# How far to the right the first strip has the orange of its curve, below its label.
CURVE_END = """() => {
    const shown = document.querySelector("#errors canvas");
    const { width, height } = shown;
    const pen = new OffscreenCanvas(width, height).getContext("2d");
    pen.drawImage(shown, 0, 0);
    const { data } = pen.getImageData(0, height / 3, width, height);
    let end = 0;
    for (let i = 0; i < data.length; i += 4) {
        if (data[i] > 240 && data[i + 2] < 130 && data[i + 3] > 180) end = Math.max(end, (i / 4) % width);
    }
    return end;
}"""  # noqa: E501

GREEN_PIXELS = """(c) => c.getContext("2d").getImageData(0, 0, c.width, c.height)
    .data.filter((green, i, data) => i % 4 === 1 && green > data[i - 1] + 30).length"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("console") / "run.mcap"
    faults = 'faults=[{sensor="st2", kind="blinding", start_s=25}]'
    settings = [faults, "estimator.identify_noise=true", "estimator.align=true"]
    settings += ["sensors.st2.misalignment_sigma_arcsec=20"]
    starloop("simulate", "--duration", 30, *(f"--set={each}" for each in settings), "--out", path)
    return path


@pytest.fixture
def site():
    return Site()


def number(page, selector):
    text = page.locator(selector).inner_text().replace("−", "-").rstrip("″°")
    return np.nan if text == "–" else float(text)


def is_last_peak(shown, values, rounding):
    return any(abs(max(values[i:], key=abs) - shown) < rounding for i in range(len(values)))


def see_advance(page):
    first = until(lambda: page.evaluate(CURVE_END))
    until(lambda: page.evaluate(CURVE_END) > first + 5)


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def inject(page, device, kind, **inputs):
    page.select_option("#fault [name=sensor]", device)
    page.select_option("#fault [name=kind]", kind)
    for name, value in inputs.items():
        page.fill(f"#fault [name={name}]", value)
    press(page, "Inject")


def clear(page, fault):
    page.locator("#faults li", has_text=fault).get_by_role("button", name="Clear").click()


def cells(page, table, first):
    row = page.locator(f"{table} tr").filter(has=page.get_by_role("cell", name=first, exact=True))
    return row.locator("td")


def figures(text):
    return [float(each) for each in re.findall(r"-?\d+\.?\d*", text.replace("−", "-"))]


def test_a_live_run_is_plotted_and_takes_a_fault_and_a_slew(browser, site):
    with (
        site.start("run", "--display", "--set", 'world.profile=[{mode="hold", duration_s=600}]'),
        visit(browser, site.url) as page,
    ):
        expect(page.locator("#mode")).to_contain_text("Live")
        see_advance(page)
        names = ["gyro", "st1", "st2", "estimator", "launcher", "world"]
        expect(page.locator("#health td:first-child")).to_have_text(names)

        # One click gives a fault that ends by itself.
        press(page, "Inject")
        expect(page.locator("#answer")).to_contain_text("duration_s=10 accepted")
        expect(page.locator("#faults")).to_contain_text("gyro dropout")
        inject(page, "st2", "dropout", duration="")
        expect(page.locator("#alarms")).to_contain_text("st2 is not reporting")
        expect(page.locator("#trackers article.stale h3 b")).to_have_text(["st2"])
        inject(page, "st2", "bias_step", size="7")
        expect(page.locator("#answer")).to_contain_text("size_arcsec=7 accepted")
        clear(page, "st2 bias step")
        expect(page.locator("#faults li span")).to_have_text([re.compile("st2 dropout")])
        clear(page, "st2 dropout")
        expect(page.locator("#faults li")).to_have_count(0)
        expect(page.locator("#alarms span")).to_have_text(["No alarms"])

        press(page, "Slew")
        until(lambda: number(page, "#rate") > 0.005)
    until(lambda: not site.answers())


def test_a_console_that_joins_late_knows_what_stands_and_conducts_the_run(browser, site, tmp_path):
    out, ports = tmp_path / "run.mcap", ("--telemetry", site.telemetry, "--inbound", site.inbound)
    blind = 'faults=[{sensor="st2", kind="blinding"}]'
    with site.start("run", "--set", blind, "--out", out):
        starloop("echo", "attitude", "--count", 100, "--telemetry", site.telemetry)
        starloop("send", "disable", "sensor=st1", *ports)
        with (
            site.start("display"),
            visit(browser, site.url) as page,
            visit(browser, site.url, (390, 844)) as phone,
        ):
            expect(page.locator("#faults")).to_contain_text("st2 blinding, since 0.0 s")
            expect(cells(page, "#health", "st1").nth(1)).to_have_text("switched off")
            assert phone.evaluate("document.documentElement.scrollWidth") == 390
            switch = page.get_by_label("Use st1")
            for on in (True, False, True):
                switch.click()
                expect(switch).to_be_checked(checked=on)

            alarm = "#alarms li:has-text('st2 marks its samples invalid')"
            phone.locator(alarm).get_by_role("button", name="Acknowledge").click()
            expect(page.locator(f"{alarm} span")).to_contain_text("(acknowledged)")
            phone.close()
            clear(page, "st2 blinding")
            expect(page.locator(alarm)).to_have_count(0)
            inject(page, "st2", "blinding")
            expect(page.locator(f"{alarm} button")).to_have_text("Acknowledge")
            page.get_by_label("Use st2").dblclick(delay=150)
            expect(page.locator("#alarms span")).to_have_text(["st2: switched off"])
            expect(page.locator("article h3 span").last).to_have_text("switched off")
            page.get_by_label("Use st2").click()
            expect(page.locator(alarm)).to_have_count(1)

            page.get_by_role("button", name="Reset filter").dblclick(delay=150)
            expect(page.locator("#events")).to_contain_text("it was reset")
            press(page, "Pause")
            expect(page.locator("#mode")).to_contain_text("Paused")
            paused_at = number(page, "#time")
            for _ in range(11):
                press(page, "Step")
                expect(page.locator("#answer")).to_have_text("step accepted")
            until(lambda: number(page, "#time") > paused_at)
            expect(page.locator("#mode")).to_contain_text("Paused")
            press(page, "Resume")
            until(lambda: number(page, "#time") > paused_at + 1)
    names = [unpack(entry.payload)["name"] for entry in Recording(out).entries(["command"])]
    off_on, pace = ["disable", "enable"], ["pause", *["step"] * 11, "resume"]
    assert names == [*off_on, *off_on, "clear", "inject", *off_on, "reset", *pace]


def test_wheels_a_clock_offset_and_the_cause_of_an_inconsistency(browser, site, tmp_path):
    (scenario := tmp_path / "wheel.toml").write_text("""
        estimator.rate_hz = 10
        world.initial_rate_deg_per_s = [0, 0.3, 0]
        actuators.rw = { type = "wheel", axis = [0, 1, 0], initial_momentum_nms = -0.028 }
        sensors.gyro = { type = "gyro", rate_hz = 10 }
        sensors.st1 = { type = "tracker", mount = [0.7071, 0, 0, 0.7071] }
        sensors.st2 = { type = "tracker", clock_offset_sigma_s = 0.05, true_clock_offset_s = 0.02 }
        [sensors.st3]
        type = "tracker"
        mount = [0, 0.7071, 0, 0.7071]
        true_misalignment_arcsec = [30, 0, 0]
    """)
    out = tmp_path / "run.mcap"
    with (
        site.start("run", scenario, "--display", "--speed", 4, "--out", out),
        visit(browser, site.url) as page,
    ):
        expect(page.locator("#validity")).to_have_text("Inconsistent")
        alarm = page.locator("#alarms span", has_text="Inconsistent with the scenario")
        expect(alarm).to_contain_text("sensors.st3.mount")
        inject(page, "rw", "friction", size="0.0001")
        expect(page.locator("#faults")).to_contain_text("rw friction")
        press(page, "Pause")
        expect(page.locator("#mode")).to_contain_text("Paused")
        page.wait_for_timeout(500)
        wheel = figures(" ".join(cells(page, "#actuators", "rw").all_inner_texts()))
        offset = figures(cells(page, "#scalars", "st2 clock offset").nth(2).inner_text())
    momentum, speed = (read_topic(out, "wheel/rw")[key][-1] for key in ("momentum", "speed"))
    assert wheel == pytest.approx(
        [-momentum / 0.03 * 100, momentum * 1e3, speed * 30 / np.pi], 0.01
    )
    estimate = read_topic(out, "clock_offset/st2")
    assert offset == pytest.approx([1e3 * estimate[key][-1] for key in ("offset", "sigma")], 0.05)


def test_a_replay_is_plotted_and_obeys_its_controls(browser, site, path):
    with (
        site.start("replay", path, "--display", "--paused", "--hold"),
        visit(browser, site.url) as page,
    ):
        press(page, "Play")
        expect(page.locator("#mode")).to_contain_text("Replay 1×")
        see_advance(page)
        page.select_option("[name=speed]", "0.5")
        expect(page.locator("#mode")).to_contain_text("Replay 0.5×")
        press(page, "Pause")
        expect(page.locator("#mode")).to_contain_text("Paused")
        for t in ("26", "5"):
            page.locator("[name=seek]").fill(t)
            expect(page.locator("#time")).to_have_text(f"{t}.0")
            alarms = "st2 marks its samples invalid" if t == "26" else "No alarms"
            expect(page.locator("#alarms span")).to_have_text([alarms])
        for _ in range(6):
            press(page, "Step")
        expect(page.locator("#time")).to_have_text("5.1")


def test_long_negative_labels_of_an_axis_are_not_cut_off(browser, site, tmp_path):
    path = tmp_path / "run.mcap"
    starloop("simulate", "cubesat", "--duration", 20, "--set=checks=[]", "--out", path)
    is_clear = "c => !c.getContext('2d').getImageData(0, 0, 1, c.height).data.some(Boolean)"
    with (
        site.start("replay", path, "--display", "--paused", "--start", 15),
        visit(browser, site.url) as page,
    ):
        strip = page.locator("#errors canvas").first
        expect(strip).to_have_attribute("aria-label", re.compile(r"scale -\d{4,5} "))
        assert strip.evaluate(is_clear)


def use_the_views(page):
    press(page, "3 min")
    width = page.locator("#errors canvas").first.bounding_box()["width"]
    until(lambda: page.evaluate(CURVE_END) / width < 0.3)
    press(page, "Rate")
    expect(page.locator("#errors-title")).to_have_text("Body rate")
    scene, picture = page.locator("#scene"), "canvas => canvas.toDataURL()"
    home = scene.evaluate(picture)
    scene.drag_to(scene, source_position={"x": 20, "y": 20}, target_position={"x": 120, "y": 20})
    until(lambda: scene.evaluate(picture) != home)
    scene.dblclick()
    until(lambda: scene.evaluate(picture) == home)


def test_a_page_that_opens_late_has_the_history_and_the_right_numbers(browser, site, path):
    attitude, truth, tracker = (read_topic(path, t) for t in ("attitude", "truth", "tracker/st1"))
    with site.start("replay", path, "--display", "--speed", 10, "--hold"):
        with visit(browser, site.url) as page:
            expect(page.locator("#time")).to_have_text("30.0")
            expect(page.locator("#mode")).to_contain_text("Paused")
        with visit(browser, site.url) as page:
            expect(page.locator("#utc")).to_have_text("12:00:30")
            expect(page.locator("#events")).to_contain_text("The filter has started")
            expect(page.locator("#alarms")).to_contain_text("st2 marks its samples invalid")
            for row in ("Gyro bias", "Gyro scale", "st2 alignment", "ARW"):
                expect(page.locator("#calibration")).to_contain_text(row)
            expect(page.locator("#events li").last).to_contain_text("12:00:00.1")
            expect(page.locator("#faults")).to_contain_text("st2 blinding, since 25.0 s")
            expect(page.locator("#vectors")).not_to_contain_text("ARW")
            expect(page.locator("article:last-child dd")).to_have_text(["–"] * 4)
            q = [number(page, f"#quaternion div:nth-child({i}) dd") for i in (1, 2, 3, 4)]
            sigmas = [number(page, f"article:first-child div:nth-child({i}) dd") for i in (1, 2, 3)]
            knowledge, dec = (
                number(page, "#knowledge"),
                number(page, "#quaternion :nth-child(6) dd"),
            )
            modes = re.findall(r"\d\.\d\d", page.locator("#modes .legend").inner_text())
            width = page.locator("#errors canvas").first.bounding_box()["width"]
            assert 0.48 < page.evaluate(CURVE_END) / width < 0.58  # 30 s of 60, after the scale
            labels = page.locator("#errors canvas, article:first-child .test canvas")
            *axes, test = (each.get_attribute("aria-label") for each in labels.all())
            assert len({label.partition("scale")[2] for label in axes}) == 1
            use_the_views(page)

    body = Rotation.from_quat(attitude["q"][-1])
    assert q == pytest.approx(attitude["q"][-1], abs=1e-6)
    assert dec == pytest.approx(np.degrees(np.arcsin(body.apply([0, 0, 1])[2])), abs=1e-3)
    cov = np.linalg.inv(tracker["inv_cov"][-1].reshape(3, 3))
    assert sigmas == pytest.approx(np.sqrt(np.diag(cov)) / ARCSEC, rel=0.01)
    bound = 3 * np.sqrt(attitude["cov"][-1].reshape(3, 3).diagonal()) / ARCSEC
    assert knowledge == pytest.approx(np.linalg.norm(bound), rel=0.01)
    assert list(map(float, modes)) == pytest.approx(attitude["mode_prob"][-1], abs=0.05)
    # A plot tells the peak of its last row, which spans at most a fiftieth of the run.
    error = Rotation.from_quat(truth["q"][-61:]).inv() * Rotation.from_quat(attitude["q"][-61:])
    for label, recent in zip(axes, error.as_rotvec().T / ARCSEC, strict=True):
        shown = float(re.search(r"(\S+) arcsec", label)[1].replace("−", "-"))
        assert is_last_peak(shown, recent, 0.006)
    taste, limit = map(float, re.findall(r"\d+\.\d+", test))
    assert is_last_peak(taste, tracker["taste"][-7:], 0.06)
    assert limit == pytest.approx(chi2.isf(1e-4, 2 * tracker["n_stars"][-1] - 3), abs=0.06)


def test_with_no_truth_it_plots_innovations_and_markup_stays_text(browser, site, tmp_path):
    scenario, run, path = (tmp_path / name for name in ("a.toml", "run.mcap", "flight.mcap"))
    scenario.write_text(FORMAT_1.with_suffix(".toml").read_text().replace("st2", f'"{MARKUP}"'))
    starloop("simulate", scenario, "--out", run)
    event = {"name": "lost", "level": "error", "source": MARKUP, "text": f"<b>bold</b>{MARKUP}"}
    with Recorder(path, Recording(run).header) as recorder:
        for entry in Recording(run).entries():
            if entry.topic != "truth":
                recorder.write(*entry)
        recorder.write("event", 3.0, pack({"t": 3.0, "seq": 99, **event}))
        spots = {"centroids": [4.0, 4.0, 20.0, 12.0], "star_ids": [32349, 0], "mode": "lost"}
        picture = {"width": 32, "height": 16, "columns": 4, "preview": [127, 0, 0, 0] * 2}
        recorder.write("frame/st1", 3.0, pack({"t": 3.0, "seq": 0, **spots, **picture}))
    with site.start("replay", path, "--display", "--hold"), visit(browser, site.url) as page:
        for place in ("#alarms", "#events"):
            expect(page.locator(place)).to_contain_text(event["text"])
        for place in ("#health", "#trackers", "#sources"):
            expect(page.locator(place)).to_contain_text(MARKUP)
        expect(page.locator("img, #alarms b, #events span b")).to_have_count(0)
        expect(page.locator("#errors h2")).to_contain_text("Innovations")
        assert page.evaluate(CURVE_END) > 0
        camera = page.get_by_label("1 of 2 identified")
        grey = "(c, x) => c.getContext('2d').getImageData(x * c.width, 2, 1, 1).data[0]"
        assert camera.evaluate(grey, 0.05) > 200 and camera.evaluate(grey, 0.9) < 20
        assert camera.evaluate(GREEN_PIXELS) > 5  # the ring of the identified star


def see_stale(page, text):
    expect(page.locator("#stale")).to_contain_text(text)
    expect(page.locator("#errors")).to_have_class(re.compile("stale"))
    expect(page.locator("#controls .primary").first).to_be_disabled()


def see_fresh(page):
    expect(page.locator("#stale")).to_be_hidden()
    expect(page.locator("#mode")).to_contain_text(re.compile("Live|Replay"))
    expect(page.locator("section.stale")).to_have_count(0)


def test_stale_data_is_marked_until_the_bus_or_the_server_is_back(browser, site, path):
    with site.start("display") as server, visit(browser, site.url) as page:
        expect(page.locator("#mode")).to_contain_text("Waiting")
        with site.start("run"):
            see_advance(page)
            press(page, "Slew")
            expect(page.locator("#answer")).to_contain_text("accepted")
        see_stale(page, "nothing on the bus")
        expect(page.locator("#events")).to_contain_text("slew")
        with site.start("replay", path, "--loop"):
            see_fresh(page)
            expect(page.locator("#answer")).to_be_empty()
            expect(page.locator("#events")).not_to_contain_text(re.compile("slew|ended"))
            server.send_signal(signal.SIGSTOP)
            see_stale(page, "no link")
            server.send_signal(signal.SIGCONT)
            see_fresh(page)


def test_the_page_reconnects_to_a_new_server(browser, site, path):
    # Chromium itself logs each attempt that finds no server; a page cannot prevent that.
    refused = f"WebSocket connection to 'ws://127.0.0.1:{site.port}/stream' failed"
    with (
        site.start("replay", path, "--loop"),
        site.start("display") as first,
        visit(browser, site.url, excused=refused) as page,
    ):
        see_fresh(page)
        first.terminate()
        assert first.wait() == 0
        see_stale(page, "reconnecting")
        with site.start("display"):
            see_fresh(page)
            press(page, "Pause")
            expect(page.locator("#mode")).to_contain_text("Paused")


def test_the_controls_are_locked_without_the_token(browser, site, path):
    with (
        site.start("replay", path, "--loop"),
        site.start("display", "--token") as server,
        visit(browser, site.url) as page,
    ):
        see_fresh(page)
        expect(page.locator("#controls-note")).to_contain_text("locked")
        expect(page.locator("[name=pause]")).to_be_disabled()
        page.goto(server.stdout.readline().strip())
        press(page, "Pause")
        expect(page.locator("#mode")).to_contain_text("Paused")


def heap_bytes(tools):
    """What a page holds, but for its code, which grows as the browser compiles it."""
    chunks = []
    tools.on("HeapProfiler.addHeapSnapshotChunk", lambda event: chunks.append(event["chunk"]))
    tools.send("HeapProfiler.takeHeapSnapshot")
    heap = json.loads("".join(chunks))
    fields, types = heap["snapshot"]["meta"]["node_fields"], heap["snapshot"]["meta"]["node_types"]
    nodes = dict(zip(fields, np.reshape(heap["nodes"], (-1, len(fields))).T, strict=True))
    return nodes["self_size"][nodes["type"] != types[0].index("code")].sum()


def test_five_pages_one_of_them_frozen_on_a_1_khz_loop(browser, site, tmp_path):
    out = tmp_path / "run.mcap"
    fast = ["--set=estimator.rate_hz=1000", "--set=sensors.gyro.rate_hz=1000", "--out", out]
    with site.start("run", "--display", *fast), contextlib.ExitStack() as stack:
        pages = [stack.enter_context(visit(browser, site.url, (700, 300))) for _ in range(5)]
        frozen, watched = (page.context.new_cdp_session(page) for page in pages[:2])
        until(lambda: all(number(page, "#time") > 2 for page in pages))
        frozen.send("Debugger.enable")
        frozen.send("Debugger.pause")
        start, heap = number(pages[1], "#time"), heap_bytes(watched)
        until(lambda: all(number(page, "#time") > start + 8 for page in pages[1:]))
        # The 8,000 ticks themselves would take 2 MB as bare numbers.
        assert heap_bytes(watched) - heap < 500_000
        # On a busy machine the data may go stale, which locks the controls, during a click.
        until(lambda: press(pages[1], "Slew") or pages[1].locator("#answer").inner_text())
        expect(pages[2].locator("#events")).to_contain_text("slew")
        frozen.send("Debugger.resume")
        expect(pages[0].locator("#events")).to_contain_text("slew")
        until(lambda: number(pages[0], "#time") > start + 8)
    seqs = read_topic(out, "attitude")["seq"]
    assert len(seqs) > 10_000 and (seqs == np.arange(len(seqs))).all()
    reports = Recording(out).entries(["health/estimator", "health/logger"])
    assert {unpack(report.payload)["lost"] for report in reports} == {0}
