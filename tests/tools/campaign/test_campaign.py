"""Campaigns through the command line, with real workers and a real dask scheduler."""

import csv
import json
import shlex
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest
from harness import STARLOOP, free_endpoint, starloop
from reports import opened

RUNS = 24
CAMPAIGN = [
    "campaign", "demo", "--runs", "12", "--duration", "200", "--json",
    "--sweep", "estimator.kind=mekf15,imm",
    "--disperse", "sensors.st1.sigma_arcsec=uniform(2, 6)",
]  # fmt: skip


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one-worker")
    starloop(*CAMPAIGN, "--workers", 1, "--out", folder)
    return folder


@pytest.fixture
def start():
    started = []

    def start(*command, stderr=subprocess.PIPE):
        words = list(map(str, command))
        started.append(psutil.Popen(words, stdout=subprocess.DEVNULL, stderr=stderr, text=True))
        return started[-1]

    yield start
    for process in started:
        with process:
            if process.poll() is None:
                process.kill()


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def finished(folder):
    journal = folder / "journal.jsonl"
    return journal.read_text().count("\n") - 1 if journal.exists() else 0


def results(folder):
    return [(folder / name).read_bytes() for name in ("runs.csv", "summary.json", "report.html")]


def workers_of(campaign):
    return [child for child in campaign.children() if "spawn_main" in " ".join(child.cmdline())]


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_two_workers_give_the_results_of_one_even_if_one_is_killed(reference, start, tmp_path):
    campaign = start(*STARLOOP, *CAMPAIGN, "--workers", 2, "--out", tmp_path)
    wait_until(lambda: finished(tmp_path) >= 4)
    first, _ = workers_of(campaign)
    first.kill()
    assert "a worker died" in campaign.communicate()[1]
    assert campaign.returncode == 0
    assert results(tmp_path) == results(reference)


def test_a_dask_cluster_gives_the_same_results_though_a_worker_is_killed(
    reference, start, tmp_path
):
    from distributed import Client

    address = free_endpoint()
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    dask, quiet = [sys.executable, "-m", "dask"], {"stderr": subprocess.DEVNULL}
    start(*dask, "scheduler", *local, "--port", address.rpartition(":")[2], **quiet)
    worker = [*dask, "worker", address, *local, "--no-nanny", "--nthreads", 1]
    workers = [start(*worker, "--name", name, **quiet) for name in ("doomed", "spared")]
    with Client(address, timeout=100) as client:
        client.wait_for_workers(2)
        campaign = start(*STARLOOP, *CAMPAIGN, "--scheduler", address, "--out", tmp_path)
        wait_until(lambda: finished(tmp_path) >= 4)
        assert [bool(tasks) for tasks in client.processing().values()] == [True, True]
        workers[0].kill()
    assert finished(tmp_path) < RUNS
    assert campaign.wait() == 0
    assert results(tmp_path) == results(reference)


def test_a_scheduler_that_cannot_be_used_is_named():
    assert (
        "not a scheduler's address" in starloop("campaign", "--scheduler", "a:b", status=2).stderr
    )
    said = starloop("campaign", "--scheduler", free_endpoint(), status=1).stderr
    assert "no scheduler answers" in said


def test_it_resumes_after_an_interruption_and_after_a_kill(reference, start, tmp_path):
    for ending in (signal.SIGTERM, signal.SIGKILL):
        goal = finished(tmp_path) + 3
        campaign = start(*STARLOOP, *CAMPAIGN, "--workers", 1, "--out", tmp_path)
        wait_until(lambda goal=goal: finished(tmp_path) >= goal)
        (worker,) = workers_of(campaign)
        campaign.send_signal(ending)
        said = campaign.communicate()[1]
        assert ("the same command resumes" in said) == (ending == signal.SIGTERM)
        wait_until(lambda worker=worker: has_ended(worker))
    journal = tmp_path / "journal.jsonl"
    journal.write_bytes(journal.read_bytes()[:-100])
    kept = finished(tmp_path)
    said = starloop(*CAMPAIGN, "--out", tmp_path).stderr
    assert f"finished={kept} runs={RUNS}" in said and "is damaged" in said
    assert finished(tmp_path) == RUNS + 1
    assert results(tmp_path) == results(reference)


def test_the_worst_run_is_made_again_by_its_command(reference):
    summary = json.loads((reference / "summary.json").read_text())
    again = json.loads(starloop(*shlex.split(summary["worst"]["command"])[1:], "--json").stdout)
    with (reference / "runs.csv").open() as file:
        errors = [float(row["attitude_error_rms_arcsec"]) for row in csv.DictReader(file)]
    assert len(set(errors)) == RUNS
    assert again["attitude_error_rms_arcsec"] == max(errors)


def test_another_campaign_does_not_overwrite_a_folder(reference):
    before = results(reference)
    said = starloop(*CAMPAIGN, "--seed", 5, "--out", reference, status=2).stderr
    assert "holds a campaign with another scenario" in said
    assert results(reference) == before


def test_a_folder_is_refused_while_a_campaign_has_it_even_with_force(reference, start, tmp_path):
    shutil.copytree(reference, tmp_path, dirs_exist_ok=True)
    starloop(*CAMPAIGN, "--scheduler", "a:b", "--out", tmp_path, "--force", status=2)
    assert results(tmp_path) == results(reference) and finished(tmp_path) == RUNS
    campaign = start(*STARLOOP, *CAMPAIGN, "--runs", 999, "--workers", 1, "--out", tmp_path)
    wait_until(lambda: finished(tmp_path) > RUNS)
    campaign.suspend()
    journal = (tmp_path / "journal.jsonl").read_bytes()
    for words in CAMPAIGN, [*CAMPAIGN, "--seed", 5, "--force"]:
        assert "another run" in starloop(*words, "--out", tmp_path, status=2).stderr
    assert (tmp_path / "journal.jsonl").read_bytes() == journal
    (tmp_path / "journal.jsonl").unlink()
    campaign.resume()
    assert "removed or replaced" in campaign.communicate()[1] and campaign.returncode == 1
    assert results(tmp_path) == results(reference)


def test_failed_runs_and_checks_are_reported_beside_the_rest(tmp_path):
    name = "=1+1</script><img src=x>"
    check = f'checks=[{{name="{name}", metric="attitude_error_rms_arcsec", max=1e-3}}]'
    # The second orbit hits the ground, which only running it finds.
    options = ["--runs", 2, "--duration", 5, "--set", check, "--sweep", "orbit.eccentricity=0,0.5"]
    said = starloop("campaign", *options, "--workers", 1, "--out", tmp_path, status=1).stdout
    assert "4 runs, seeds 1 to 2: 2 failed a check, 2 could not finish" in said
    with (tmp_path / "runs.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["failed_checks"] for row in rows] == [f"'{name}"] * 2 + [""] * 2
    assert [row["error"][:6] for row in rows] == [""] * 2 + ["orbit:"] * 2
    with opened(tmp_path / "report.html") as page:
        assert f"“{name}” fails in 100% of the runs" in page.inner_text("#summary")
        assert page.locator("img").count() == 0
        assert page.locator("figure .scatterlayer .trace").count() >= 6
