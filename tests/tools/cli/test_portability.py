"""What differs on Windows, as far as it can be staged here."""

import os
import subprocess
import sys
import time
from urllib.request import urlopen

import pytest
from harness import FORMAT_1, STARLOOP, free_endpoint

from starloop.tools.console.server import console

WITHOUT_POSIX = """
import os, signal, sys
import multiprocessing, numba, scipy.stats, zmq  # these tell the system by other means
del os.fork, signal.SIGHUP, signal.SIGKILL
sys.modules.update(fcntl=None, termios=None, resource=None)
from starloop.tools.cli.main import main
main()
"""


@pytest.mark.parametrize("encoding", ["cp1252", "cp437"])
def test_output_in_a_code_page_spells_what_it_lacks(encoding):
    env = {**os.environ, "PYTHONIOENCODING": encoding}
    command = [*STARLOOP, "simulate", "--duration", "2"]
    done = subprocess.run(command, capture_output=True, encoding=encoding, env=env)
    assert done.returncode == 0, done.stderr
    assert ("sigma" if encoding == "cp1252" else "σ") in done.stdout and "\\u" not in done.stdout


@pytest.mark.parametrize(
    ("words", "status"),
    [
        (["run"], 2),
        (["component", "world"], 2),
        (["simulate", "--duration", "1"], 0),
        (["replay", FORMAT_1, "--estimate", "--speed", "max", "--out", "again.mcap"], 0),
    ],
    ids=["run", "component", "simulate", "replay"],
)
def test_only_the_commands_that_say_so_need_posix(tmp_path, words, status):
    command = [sys.executable, "-c", WITHOUT_POSIX, *words]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == status, done.stderr
    assert ("needs a POSIX system" in done.stderr) == bool(status)


def test_the_console_lives_behind_a_launcher_and_ends_with_its_parent(tmp_path, monkeypatch):
    launcher, ended = tmp_path / "python", tmp_path / "ended"
    launcher.write_text(f'#!/bin/sh\ntrap "" TERM\n"{sys.executable}" "$@"\ntouch "{ended}"\n')
    launcher.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(launcher))
    with console(free_endpoint(), free_endpoint(), port=0) as url:
        time.sleep(1)
        with urlopen(url, timeout=30) as page:
            assert page.status == 200
        assert not ended.exists()
    assert ended.exists()
