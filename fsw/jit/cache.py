"""Where compiled kernels and slow tables are kept between runs.

Code is loaded from here, so nothing is read that another user could have written. The cache that
the user names may be read-only; what it lacks then goes to a private folder among temporary files.
"""

import contextlib
import hashlib
import io
import os
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO, Final

import numpy as np
from numpy.typing import NDArray

from starloop.bus.log import log

# A folder of this process alone, if there is no other to write to.
_last_resort: Final[list[Path]] = []


def cached_bytes(name: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gave the first time. If another process is making it now, this waits for that.

    A name has the form `section/file`.
    """
    if (data := _read(name)) is None:
        with _turn_to_make(name):
            if (data := _read(name)) is None:
                data = make()
                _write(name, lambda file: file.write(data + _checksum(name, data)))
    return data


def cached_array(make: Callable[[], NDArray[Any]], *facts: object) -> NDArray[Any]:
    """The same for an array that depends only on `facts`, and on the file that defines `make`."""

    def saved() -> bytes:
        np.save(file := io.BytesIO(), make())
        return file.getvalue()

    source = Path(make.__code__.co_filename)
    digest = hashlib.sha256(source.read_bytes() + repr((make.__qualname__, facts)).encode())
    data = cached_bytes(f"tables/{source.stem}_{digest.hexdigest()[:20]}.npy", saved)
    array: NDArray[Any] = np.load(io.BytesIO(data))
    return array


def mapped_array(name: str, make: Callable[[], NDArray[Any]]) -> NDArray[Any]:
    """For an array too large to read at each start. Its name must change with its contents."""
    for path in _copies(name):
        with contextlib.suppress(OSError, ValueError, EOFError):
            return np.asarray(np.load(path, mmap_mode="c"))
    array = make()
    _write(name, lambda file: np.save(file, array))
    return array


@cache
def writable_folder(section: str) -> Path:
    """Where the new files of a section go."""
    for root in _roots():
        with contextlib.suppress(OSError):
            root.mkdir(0o700 if root == _private_root() else 0o755, parents=True, exist_ok=True)
            if _is_safe_root(root):
                (root / section).mkdir(0o755, exist_ok=True)
                if _is_safe(root / section):
                    tempfile.TemporaryFile(dir=root / section).close()
                    return root / section
    _last_resort.append(Path(tempfile.mkdtemp(prefix="starloop-cache-")))
    (_last_resort[-1] / section).mkdir(0o755)
    return _last_resort[-1] / section


def _roots() -> list[Path]:
    """$STARLOOP_CACHE or else the user's cache folder, and then the private ones."""
    named = []
    with contextlib.suppress(RuntimeError):  # there is no home
        if not (folder := os.environ.get("STARLOOP_CACHE")):
            folder = f"{os.environ.get('XDG_CACHE_HOME') or Path.home() / '.cache'}/starloop"
        named.append(Path(folder))
    return [*named, *filter(None, [_private_root()]), *_last_resort]


def _private_root() -> Path | None:
    user = "" if sys.platform == "win32" else os.geteuid()
    try:
        return Path(tempfile.gettempdir(), f"starloop-cache-{user}")
    except OSError:  # nothing at all can be written, which a warm cache does not need
        return None


def _copies(name: str) -> Iterator[Path]:
    """The files of this name that can be trusted."""
    for root in _roots():
        path = root / name
        if _is_safe_root(root) and _is_safe(path.parent) and _is_safe(path):
            yield path


def _read(name: str) -> bytes | None:
    """None unless a file is whole: damaged machine code would crash the process."""
    for path in _copies(name):
        with contextlib.suppress(OSError), path.open("rb") as file:
            stored = file.read()
            # The path may lead to another file by now, so the one that was read is checked too.
            safe = not _other_writer(os.fstat(file.fileno()))
            if safe and _checksum(name, stored[:-32]) == stored[-32:]:
                return stored[:-32]
    return None


def _write(name: str, fill: Callable[[BinaryIO], object]) -> None:
    """Aside first, as another process may be reading. A full disk only costs time."""
    section, _, stem = name.partition("/")
    with contextlib.suppress(OSError):
        draft = writable_folder(section) / f"{stem}.{os.getpid()}"
        try:
            with open(draft, "wb", opener=_not_for_others) as file:
                fill(file)
            draft.replace(draft.with_name(stem))
        finally:
            draft.unlink(missing_ok=True)


def _not_for_others(path: str, flags: int) -> int:
    return os.open(path, flags, 0o644)


def _checksum(name: str, data: bytes) -> bytes:
    return hashlib.sha256(name.encode() + data).digest()


@contextlib.contextmanager
def _turn_to_make(name: str) -> Iterator[None]:
    section, _, stem = name.partition("/")
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, ImportError):  # with no lock the work is only done twice
            lock = (writable_folder(section) / stem).with_suffix(".lock")
            import fcntl

            fcntl.lockf(stack.enter_context(open(lock, "w", opener=_not_for_others)), fcntl.LOCK_EX)
        yield


def _is_safe_root(root: Path) -> bool:
    """Anyone can put a link among the temporary files."""
    return _is_safe(root) and not (root == _private_root() and root.is_symlink())


def _is_safe(path: Path) -> bool:
    """Whether it exists, and only this user and root can change it."""
    try:
        writer = _other_writer(path.stat())
    except OSError:
        return False
    if writer:
        _warn_once(path, writer)
    return not writer


def _other_writer(found: os.stat_result) -> str | None:
    if sys.platform == "win32":  # its modes say nothing of other users
        return None
    if found.st_uid not in (0, os.geteuid()):
        return f"its owner, user {found.st_uid},"
    if found.st_mode & stat.S_IWOTH:
        return "any user"
    if found.st_mode & stat.S_IWGRP and not _is_own_group(found.st_gid):
        return f"group {found.st_gid}"
    return None


def _is_own_group(number: int) -> bool:
    """Many systems give each user a group of their own, and let it write to all their files."""
    import grp
    import pwd

    try:
        group, user = grp.getgrgid(number), pwd.getpwuid(os.geteuid())
    except KeyError:
        return False
    return group.gr_name == user.pw_name and set(group.gr_mem) <= {user.pw_name}


@cache
def _warn_once(path: Path, writer: str) -> None:
    log.warning(
        f"the cache {path} is not used, because {writer} can write to it and code is loaded from "
        "it. Make it yours or root's, and run `chmod -R go-w` on it"
    )
