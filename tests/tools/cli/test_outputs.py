"""Every command that writes: it spares its inputs, and leaves the old files if it fails."""

import contextlib
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import click
import pytest
from click.testing import CliRunner
from harness import STARLOOP, starloop
from live import wait_until
from telemetry_files import invoke

from starloop.bus.errors import InputError
from starloop.bus.recording import Recording
from starloop.bus.signals import STOP_SIGNALS
from starloop.tools.cli import options
from starloop.tools.cli.command_table import COMMANDS
from starloop.tools.cli.main import starloop as command_line

SCENARIO = """
duration_s = 40
participants = ["rig"]
checks = [{ metric = "attitude_error_rms_arcsec", max = 1e3 }]
world.profile = [{ mode = "spin", rate_deg_per_s = [0.1, 0.2, 0.3] }]
estimator.rate_hz = 5
[sensors]
gyro = { type = "gyro", rate_hz = 5 }
st1 = { type = "tracker", rate_hz = 5 }
st2 = { type = "tracker", rate_hz = 5, mount = [0.6, 0, 0, 0.8] }
"""
RIG = "--participant rig=rig.py:rig"
FRAME = "images/frame_000000.png"
RECORDING = {"--out o.mcap": ["o.mcap"]}
VERDICT = RECORDING | {"--junit o.xml": ["o.xml"]}
KEYS = "--key bus.key_secret --server-key bus.key"


class Row(NamedTuple):
    words: str
    inputs: str
    # The words that ask for each output, and the files that they give.
    outputs: dict[str, list[str]]


def inside(folder, names):
    return [f"{folder}/{name}" for name in names.split()]


TABLE = {
    "new": Row("", "", {"--out o.toml": ["o.toml"]}),
    "run": Row(
        f"s.toml --speed max {RIG} --key bus.key_secret --allow keys",
        "s.toml rig.py bus.key_secret keys/client.key",
        VERDICT,
    ),
    "simulate": Row(f"s.toml {RIG}", "s.toml rig.py", VERDICT),
    "campaign": Row(
        f"s.toml --runs 1 --duration 2 {RIG}",
        "s.toml rig.py",
        {"--out o": inside("o", "journal.jsonl runs.csv summary.json report.html")},
    ),
    "frames": Row(
        "camera.toml --duration 0.3",
        "camera.toml",
        {"--out o": inside("o", "frame_000000.png truth.csv stars.csv")},
    ),
    "xtce": Row("s.toml", "s.toml", {"--out o.xml": ["o.xml"], "--yamcs o": ["o/etc/yamcs.yaml"]}),
    "firmware": Row(
        "s.toml --duration 1", "s.toml", {"--out o": inside("o", "starloop.h manifest.json")}
    ),
    "component": Row(f"logger {RIG} {KEYS}", "rig.py bus.key bus.key_secret", RECORDING),
    "keygen": Row("", "", {"o": ["o.key", "o.key_secret"]}),
    "fit": Row(
        "s.toml --data gyro=gyro.csv --data st1=st1.csv --data st2=st2.csv",
        "s.toml gyro.csv st2.csv",
        {"--out o.toml": ["o.toml"], "--report o.html": ["o.html"]},
    ),
    "import": Row(
        "camera.toml --data gyro=rates.csv --set data.gyro.time_file=times.txt "
        "--data st1=images --set data.st1.period_s=1",
        f"camera.toml rates.csv times.txt {FRAME}",
        RECORDING,
    ),
    "solve": Row(f"{FRAME} --fov 15", FRAME, {"--out o": ["o/frame_000000.png.png"]}),
    "replay": Row(
        "log.mcap --estimate --speed max --scenario s.toml", "log.mcap s.toml", RECORDING
    ),
    "export": Row("log.mcap", "log.mcap", {"--out o.csv": ["o.csv"]}),
    "recover": Row("log.mcap", "", RECORDING),  # it may replace its recording
    "report": Row("log.mcap", "log.mcap", {"--out o.html": ["o.html"]}),
    "smooth": Row("log.mcap --scenario s.toml", "log.mcap s.toml", RECORDING),
    "align": Row("log.mcap --scenario s.toml", "log.mcap s.toml", {"--out o.toml": ["o.toml"]}),
}
# These record in place as they go, and a campaign's journal is its record.
LIVE = {"run", "component", "campaign"}


def words_of(name):
    words = f"{name} {TABLE[name].words} {' '.join(TABLE[name].outputs)} --plugin plugin.py --force"
    return words.split()


def contents(folder):
    return {path: path.is_dir() or path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    with contextlib.chdir(folder := tmp_path_factory.mktemp("inputs")):
        Path("s.toml").write_text(SCENARIO)
        Path("camera.toml").write_text(invoke("scenarios", "camera"))
        Path("rig.py").write_text("def rig(run, t): pass")
        Path("plugin.py").write_text("")
        Path("rates.csv").write_text("wx_rad_s,wy_rad_s,wz_rad_s\n" + "0.002,0.003,0\n" * 3)
        Path("times.txt").write_text("time_s\n0\n1\n2\n")
        Path("keys").mkdir()
        for stem in "bus", "keys/client":
            invoke("keygen", stem)
        invoke("simulate", "s.toml", *RIG.split(), "--out", "log.mcap")
        invoke("frames", "--duration", 0.3, "--out", "images")
        for topic in "gyro/gyro", "tracker/st1", "tracker/st2":
            invoke("export", "log.mcap", "--topic", topic, "--out", f"{topic.split('/')[1]}.csv")
    return folder


@pytest.fixture
def here(inputs, tmp_path, monkeypatch):
    shutil.copytree(inputs, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    yield tmp_path
    for number, handler in handlers.items():
        signal.signal(number, handler)


def test_the_table_has_every_command_that_writes_and_each_of_its_outputs():
    commands = {
        name: command_line.get_command(click.Context(command_line), name) for name in COMMANDS
    }
    writing = {n for n, c in commands.items() if {"out", "force"} & {p.name for p in c.params}}
    assert writing == set(TABLE)
    for name, command in commands.items():
        for option in (p for p in command.params if p.type is options.OUTPUT):
            assert option.opts[0] in words_of(name)


@pytest.mark.parametrize("name", TABLE)
def test_no_output_may_be_an_input(name, here):
    outputs = [Path(path) for paths in TABLE[name].outputs.values() for path in paths]
    for number, source in enumerate([*TABLE[name].inputs.split(), "plugin.py"]):
        for out in outputs:
            out.parent.mkdir(parents=True, exist_ok=True)
            (os.link if number % 2 else os.symlink)(here / source, out)
            before = contents(here)
            with pytest.raises(InputError, match=f"{out}: is also an input"):
                invoke(*words_of(name))
            assert contents(here) == before
            out.unlink()


@pytest.mark.parametrize("force", [[], ["--force"]])
@pytest.mark.parametrize("name", ["simulate", "xtce", "run"])
def test_a_scenario_is_not_offered_for_overwriting(name, force, here):
    with pytest.raises(InputError, match="is also an input"):
        invoke(name, "s.toml", "--out", "./keys/../s.toml", *force)


@pytest.mark.parametrize(
    "words",
    [
        "simulate --out a --junit ./a",
        "fit --data gyro=gyro.csv --out a --report a",
        "xtce --out keys/etc/yamcs.yaml --yamcs keys",
    ],
)
def test_two_outputs_may_not_be_one_file(words, here):
    Path("keys/etc").mkdir()
    with pytest.raises(InputError, match="two outputs"):
        invoke(*words.split())


@contextlib.contextmanager
def full_disk(size):
    """No file can grow past this size. The log would be such a file, so it goes nowhere."""
    limits, log = resource.getrlimit(resource.RLIMIT_FSIZE), os.dup(sys.stderr.fileno())
    with Path(os.devnull).open("w") as null:
        os.dup2(null.fileno(), sys.stderr.fileno())
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        os.dup2(log, sys.stderr.fileno())
        os.close(log)


@pytest.mark.parametrize("name", sorted(set(TABLE) - LIVE))
def test_a_full_disk_leaves_all_the_old_files_and_nothing_else(name, here):
    given = contents(here)
    invoke(*words_of(name))
    written = [path for path in contents(here).keys() - given.keys() if path.is_file()]
    assert {here / path for paths in TABLE[name].outputs.values() for path in paths} <= {*written}
    largest = max(path.stat().st_size for path in written)
    for path in written:
        path.write_text("old")
    before = contents(here)
    with full_disk(largest * 3 // 4):
        error = CliRunner().invoke(command_line, words_of(name)).exception
    assert isinstance(error, OSError) and here / error.filename in written
    after = contents(here)
    if name == "simulate":  # an old verdict would tell CI that this run passed
        assert b"<error" in after.pop(here / "o.xml") and before.pop(here / "o.xml")
    assert after == before


@pytest.mark.parametrize(
    ("words", "number", "status"),
    [
        ("simulate --out log.mcap", signal.SIGINT, 1),
        ("simulate --out log.mcap", signal.SIGTERM, -signal.SIGTERM),
        ("frames --out images", signal.SIGHUP, -signal.SIGHUP),
        ("frames --out new/images", signal.SIGTERM, -signal.SIGTERM),
    ],
)
def test_a_signal_leaves_the_old_files_and_nothing_else(words, number, status, here):
    before, command = contents(here), [*STARLOOP, *words.split(), "--duration=1e6", "--force"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        wait_until(lambda: any(p.stat().st_size for p in here.rglob(".*.part")), "a draft")
        for _ in range(2):  # as `timeout` sends it
            process.send_signal(number)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == status and contents(here) == before


def test_a_replaced_file_keeps_its_permissions_and_a_link_stays_a_link(here):
    Path("log.mcap").chmod(0o640)
    Path("link.mcap").symlink_to("log.mcap")
    invoke("simulate", "--duration", 2, "--set", "checks=[]", "--out", "link.mcap", "--force")
    assert Path("link.mcap").is_symlink() and Recording(Path("log.mcap")).span[1] == 2
    assert Path("log.mcap").stat().st_mode & 0o777 == 0o640
    Path("bus.key_secret").chmod(0o644)
    invoke("keygen", "bus", "--force")
    assert Path("bus.key_secret").stat().st_mode & 0o777 == 0o600


def test_standard_output_is_written_to_even_if_it_is_a_file(here):
    with Path("log").open("w") as log:
        subprocess.run([*STARLOOP, "xtce", "--out=/dev/stdout", "--force"], stdout=log, check=True)
        assert os.path.samestat(os.fstat(log.fileno()), Path("log").stat())


def test_new_frames_replace_all_of_the_old(here):
    shutil.copy(FRAME, "images/frame_000007.png")
    shutil.copy(FRAME, "images/photo.png")
    words = "frames", "--duration", 0.1, "--format", "fits", "--out", "images", "--force", "--json"
    assert "other images, such as photo.png" in invoke(*words)
    left = sorted(path.name for path in Path("images").iterdir())
    assert left == ["frame_000000.fits", "photo.png", "stars.csv", "truth.csv"]


def test_an_old_drawing_of_an_image_that_is_not_solved_is_named(here):
    Path("old.png").write_text("old")
    said = starloop("solve", FRAME, "--fov", 40, "--out", "old.png", "--force", status=1).stderr
    assert "old.png: is left from an earlier run" in said
