"""The cache of compiled code: whose files it trusts, and what its key covers."""

import os
import shutil
import subprocess
import sys
from importlib import import_module

import pytest

from starloop.fsw.jit import cache, fingerprint

USE = """
import ctypes, sys
if sys.platform == "linux":  # without its capabilities, root too must obey a folder's mode
    assert ctypes.CDLL(None).capset((ctypes.c_uint32 * 2)(0x20080522, 0), bytes(24)) == 0
from starloop.fsw.jit import kernel
from starloop.fsw.jit.cache import writable_folder

@kernel
def twice(x):
    return 2 * x

assert twice(21) == 42
print("compiled" if "numba" in sys.modules else "loaded", writable_folder("kernels").parent)
"""


def use(folder, temporary):
    """Whether a new process compiled a kernel or loaded it, and where it would write."""
    env = os.environ | {"STARLOOP_CACHE": str(folder), "TMPDIR": str(temporary)}
    done = subprocess.run([sys.executable, "-c", USE], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return tuple(done.stdout.splitlines()[-1].split(" ", 1))


@pytest.fixture(scope="module")
def warm(tmp_path_factory):
    folder = tmp_path_factory.mktemp("warm")
    assert use(folder, folder) == ("compiled", str(folder))
    return folder


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The cache of this process, with the temporary files beside it."""
    monkeypatch.setenv("STARLOOP_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(cache.tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(cache, "_last_resort", [])
    cache.writable_folder.cache_clear()
    yield tmp_path / "cache"
    cache.writable_folder.cache_clear()


def test_cached_code_needs_no_numba_and_damaged_code_is_compiled_again(warm, tmp_path):
    copy = shutil.copytree(warm, tmp_path / "cache")
    assert use(copy, tmp_path) == ("loaded", str(copy))
    (code,) = copy.glob("kernels/*.o")
    code.write_bytes(code.read_bytes()[:-100])
    assert use(copy, tmp_path) == ("compiled", str(copy))


def test_a_warm_cache_that_is_read_only_is_used(warm, tmp_path):
    copy = shutil.copytree(warm, tmp_path / "cache")
    for path in (*copy.rglob("*"), copy):
        path.chmod(0o555)
    assert use(copy, tmp_path) == ("loaded", str(tmp_path / f"starloop-cache-{os.geteuid()}"))


def test_with_no_cache_to_write_to_the_files_go_where_only_the_user_can_write(
    folder, tmp_path, monkeypatch
):
    monkeypatch.setenv("STARLOOP_CACHE", f"{os.devnull}/cache")
    assert [cache.cached_bytes("a/b", lambda k=k: k) for k in (b"1", b"2")] == [b"1", b"1"]
    private = tmp_path / f"starloop-cache-{os.geteuid()}"
    assert private.stat().st_mode & 0o777 == 0o700
    private.chmod(0o777)
    cache.writable_folder.cache_clear()
    assert [cache.cached_bytes("a/b", lambda k=k: k) for k in (b"3", b"4")] == [b"3", b"3"]


def open_to_all(path, _):
    path.chmod(path.stat().st_mode | 0o002)


def open_to_a_group(path, monkeypatch):
    path.chmod(path.stat().st_mode | 0o020)
    shared = import_module("grp").struct_group(("staff", "", path.stat().st_gid, ["ann", "bob"]))
    monkeypatch.setattr("grp.getgrgid", lambda _: shared)


def give_away(path, monkeypatch):
    """Only root can give a file away. Anyone else pretends to be another user."""
    if (user := os.geteuid()) == 0:
        os.chown(path, 54321, -1)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: user + 1)


@pytest.mark.parametrize("part", [".", "a", "a/b"], ids=["root", "section", "file"])
@pytest.mark.parametrize("expose", [open_to_all, open_to_a_group, give_away])
def test_nothing_is_read_that_another_user_could_have_written(folder, monkeypatch, part, expose):
    warnings = []
    monkeypatch.setattr(cache.log, "warning", warnings.append)
    assert [cache.cached_bytes("a/b", lambda k=k: k) for k in (b"1", b"2")] == [b"1", b"1"]
    expose(folder / part, monkeypatch)
    cache.writable_folder.cache_clear()
    assert cache.cached_bytes("a/b", lambda: b"3") == b"3"
    assert f"the cache {folder}" in warnings[0] and "can write to it" in warnings[0]


def test_a_mapped_array_is_held_to_the_same_rule(folder):
    def mapped(value):
        return cache.mapped_array("a/b.npy", lambda: cache.np.full(3, value)).tolist()

    assert mapped(1) == mapped(2) == [1, 1, 1]
    open_to_all(folder / "a/b.npy", None)
    assert mapped(3) == [3, 3, 3]


def test_a_generous_umask_does_not_spoil_the_cache(folder):
    before = os.umask(0)
    try:
        assert [cache.cached_bytes("a/b", lambda k=k: k) for k in (b"1", b"2")] == [b"1", b"1"]
    finally:
        os.umask(before)
    assert (folder / "a/b").exists()


def test_a_file_under_another_files_name_is_not_used(folder):
    cache.cached_bytes("a/b", lambda: b"1")
    (folder / "a/b").rename(folder / "a/c")
    assert cache.cached_bytes("a/c", lambda: b"2") == b"2"


PARTS = """
from starloop.fsw.jit import routine
GAIN = {gain}
TABLE = __import__("numpy").array([{gain}])

@routine
def scaled(x, by=({gain}, 0)):
    return x * by[0]

@routine
def literal(x):
    return x * {gain}
"""


def key(monkeypatch, folder, statement, expression, gain):
    """Of a kernel in a new package, which takes something from the module `parts` beside it."""
    package = folder / f"with_{gain}" / "package"
    package.mkdir(parents=True, exist_ok=True)
    (package / "parts.py").write_text(PARTS.format(gain=gain))
    (package / "user.py").write_text(
        f"from starloop.fsw.jit import kernel\n{statement}\n"
        f"@kernel\ndef run(x):\n    return {expression}\n"
    )
    with monkeypatch.context() as patch:
        patch.syspath_prepend(package.parent)
        try:
            return fingerprint.fingerprint([import_module("package.user").run]).digest
        finally:
            for name in ("package", "package.parts", "package.user"):
                sys.modules.pop(name, None)


@pytest.mark.parametrize(
    ("statement", "expression"),
    [
        ("import package.parts", "x * package.parts.GAIN"),
        ("import package.parts as other", "other.literal(x)"),
        ("from package import parts", "parts.scaled(x)"),
        ("from . import parts", "x * parts.TABLE[0]"),
        ("from .parts import GAIN as K", "x * K"),
        ("from .parts import *", "literal(x)"),
        (
            "if True:\n    from package.parts import \\\n        GAIN",
            "sum([x * GAIN for _ in (1, 2)])",
        ),
        ("K = 1 + __import__('importlib').import_module('package.parts').GAIN", "x * K"),
    ],
)
def test_the_key_covers_every_form_of_import(monkeypatch, tmp_path, statement, expression):
    keys = [key(monkeypatch, tmp_path, statement, expression, gain) for gain in (2, 2, 3)]
    assert keys[0] == keys[1] != keys[2]


def test_the_key_covers_a_constant_of_the_bus_and_numbas_version(monkeypatch, tmp_path):
    def of_the_kernel():
        fingerprint._compiler.cache_clear()
        return key(
            monkeypatch,
            tmp_path,
            "from starloop.bus import messages",
            "len(messages.FUSION_REASONS)",
            1,
        )

    keys = [of_the_kernel()]
    monkeypatch.setattr("starloop.bus.messages.FUSION_REASONS", ("fused",))
    keys.append(of_the_kernel())
    (tmp_path / "numba-99.0.dist-info").mkdir()
    (tmp_path / "numba-99.0.dist-info/METADATA").write_text("Name: numba\nVersion: 99.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    keys.append(of_the_kernel())
    fingerprint._compiler.cache_clear()
    assert len(set(keys)) == 3
