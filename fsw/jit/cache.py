"""Where compiled kernels and slow tables are kept between runs."""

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
from typing import Any

import numpy as np
from numpy.typing import NDArray


@cache
def cache_folder() -> Path:
    """$STARLOOP_CACHE, else the user's cache folder, else the user's own among temporary files."""
    try:
        base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(os.environ.get("STARLOOP_CACHE") or Path(base, "starloop"))
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return _private_folder()
    return folder


def cached_bytes(name: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gave the first time. If another process is making it now, this waits for that."""
    path = cache_folder() / name
    if (data := _read(path)) is None:
        with _turn_to_make(path):
            if (data := _read(path)) is None:
                data, draft = make(), path.with_name(f"{path.name}.{os.getpid()}")
                with contextlib.suppress(OSError):  # a full disk only costs time
                    draft.write_bytes(data + hashlib.sha256(data).digest())
                    draft.replace(path)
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


def _read(path: Path) -> bytes | None:
    """None unless the file is whole: damaged machine code would crash the process."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    return stored[:-32] if hashlib.sha256(stored[:-32]).digest() == stored[-32:] else None


@contextlib.contextmanager
def _turn_to_make(path: Path) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, ImportError):  # with no lock the work is only done twice
            path.parent.mkdir(exist_ok=True)
            import fcntl

            fcntl.lockf(stack.enter_context(path.with_suffix(".lock").open("w")), fcntl.LOCK_EX)
        yield


def _private_folder() -> Path:
    """Code is loaded from it, so nobody else may be able to write there."""
    if sys.platform != "win32":
        folder = Path(tempfile.gettempdir(), f"starloop-cache-{os.getuid()}")
        with contextlib.suppress(OSError):
            folder.mkdir(0o700, exist_ok=True)
            found = folder.lstat()
            if found.st_uid == os.getuid() and found.st_mode == stat.S_IFDIR | 0o700:
                return folder
    return Path(tempfile.mkdtemp(prefix="starloop-cache-"))
