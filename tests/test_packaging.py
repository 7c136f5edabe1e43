"""The project as pip installs it, run from outside the checkout."""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from harness import ROOT, free_endpoint, installed

FOLDERS = ("bus", "configs", "fsw", "tools")


def call(*command, **how):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **how)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The working tree as a git repository of its own, so that no build litters the real one."""
    copy = tmp_path_factory.mktemp("source")
    for name in FOLDERS:
        shutil.copytree(
            ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__", ".*")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    identity = "-c", "user.name=test", "-c", "user.email=test@localhost"
    for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "Copy"]):
        call("git", *arguments, cwd=copy)
    return copy


def installed_and_run(requirement, folder, **env):
    """The dependencies are borrowed from this environment; its editable install is not."""
    venv.create(folder / "venv")
    python = folder / "venv/bin/python"
    call(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", requirement)
    site = Path(sysconfig.get_path("purelib", vars={"base": folder / "venv"}))
    borrowed = [path for path in sys.path if path.endswith("site-packages")]
    (site / "borrowed.pth").write_text("\n".join(borrowed))
    where = call(python, "-c", "import starloop.fsw as f; print(f.__file__)", cwd=folder).stdout
    assert where.startswith(str(site))
    ports = "--telemetry", free_endpoint(), "--inbound", free_endpoint()
    command = python.with_name("starloop"), "run", "--duration", 5, "--json", *ports
    done = call(*command, cwd=folder, env=os.environ | env)
    assert "compiling" in done.stderr or not env
    assert json.loads(done.stdout)["valid_fraction"] > 0.9


def test_a_plain_install_brings_what_is_imported_and_nothing_else():
    def plain(name):
        return re.match(r"[\w.-]+", name)[0].lower().replace("_", "-")

    imported = set()
    for path in (path for name in FOLDERS for path in (ROOT / name).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
    # These two come as a part of another package.
    owners = packages_distributions() | {"pydantic_core": ["pydantic"], "distributed": ["dask"]}
    used = {plain(owner) for name in imported for owner in owners.get(name, ())} - {"starloop"}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    required = set(map(plain, project["dependencies"]))
    extras = {plain(name) for names in project["optional-dependencies"].values() for name in names}
    assert required <= used <= required | extras


@pytest.mark.timeout(600)
def test_the_wheel_holds_every_file_and_runs(source, tmp_path):
    files = call("git", "ls-files", *FOLDERS, cwd=source).stdout.split()
    call(sys.executable, "-m", "build", "--outdir", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert packed == {f"starloop/{name}" for name in files}
    installed_and_run(wheel, tmp_path)
    call(tmp_path / "venv/bin/starloop", "firmware", "--out", ".", cwd=tmp_path)
    call(installed("cc"), "main.c", "libstarloop.a", "-lm", cwd=tmp_path)
    assert "passed" in call(tmp_path / "a.out").stdout


@pytest.mark.timeout(600)
def test_an_install_from_a_git_url_runs(source, tmp_path):
    installed_and_run(f"git+{source.as_uri()}", tmp_path, STARLOOP_CACHE=str(tmp_path / "cache"))
