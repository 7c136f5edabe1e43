"""Loading users' plug-ins: files from the command line, and installed entry points."""

import hashlib
import linecache
import sys
import traceback
import types
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import Final, NamedTuple

from starloop.bus.errors import InputError, RunError

ENTRY_POINT_GROUP: Final = "starloop.plugins"


class Source(NamedTuple):
    """A Python file with its text, so that a worker on another host can load it."""

    path: str
    text: bytes


_loaded: dict[Source, types.ModuleType] = {}


def read_source(path: str | Path) -> Source:
    try:
        return Source(str(Path(path).resolve()), Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def run_source(source: Source) -> types.ModuleType:
    """Run a user's file as a module. An exception in it is reported with its own traceback."""
    digest = hashlib.sha256(source.path.encode() + source.text).hexdigest()[:12]
    module = types.ModuleType(f"starloop_user_{digest}")
    module.__file__, sys.modules[module.__name__] = source.path, module
    lines = source.text.decode(errors="replace").splitlines(keepends=True)
    linecache.cache[source.path] = len(source.text), None, lines, source.path
    try:
        exec(compile(source.text, source.path, "exec"), vars(module))
    except InputError as error:
        raise InputError(f"{source.path}: {error}") from error
    except Exception as error:
        raise InputError(f"{source.path}: cannot be loaded\n{own_traceback(error)}") from error
    return module


def own_traceback(error: BaseException, ours: int = 1) -> str:
    """The traceback of an exception in a user's code, without the frames that called that code."""
    frames = error.__traceback__
    for _ in range(ours):
        frames = frames and frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()


@contextmanager
def users_code(table: object) -> Iterator[None]:
    """Around a call that a plug-in may have overridden: its exception ends the run in order."""
    try:
        yield
    except (InputError, RunError):
        raise
    except Exception as error:
        name = type(table).__name__
        raise RunError(f"{name} raised an exception\n{own_traceback(error, 2)}") from error


def load_sources(sources: Iterable[Source]) -> None:
    for source in sources:
        if source not in _loaded:
            _loaded[source] = run_source(source)


def load_files(paths: Iterable[str | Path]) -> None:
    load_sources(map(read_source, paths))


def loaded() -> tuple[Source, ...]:
    """The files loaded so far, for another process to load too."""
    return tuple(_loaded)


@cache
def load_installed() -> None:
    """Called when a scenario has a type or kind that is not known yet."""
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        try:
            entry.load()
        except Exception as error:
            raise InputError(
                f"the installed plug-in '{entry.name}' cannot be loaded\n{own_traceback(error)}"
            ) from error
