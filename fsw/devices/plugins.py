"""Loading users' plug-ins: files from the command line, and installed entry points."""

import hashlib
import linecache
import reprlib
import sys
import threading
import traceback
import types
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import TYPE_CHECKING, Any, Final, NamedTuple

from starloop.bus.errors import InputError, RunError, UserCodeError
from starloop.bus.output import note_input

if TYPE_CHECKING:
    from numpy.typing import NDArray

ENTRY_POINT_GROUP: Final = "starloop.plugins"


class PythonFile(NamedTuple):
    """A Python file with its text, so that a worker on another host can load it."""

    path: str
    text: bytes


_loaded: list[PythonFile] = []
# A dask worker makes several runs at once, in threads.
_loading: Final = threading.Lock()


def read_source(path: str | Path) -> PythonFile:
    note_input(Path(path))
    try:
        return PythonFile(str(Path(path).resolve()), Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def run_source(source: PythonFile) -> types.ModuleType:
    """Run a user's file as a module. An exception in it is reported with its own traceback."""
    digest = hashlib.sha256(source.path.encode() + source.text).hexdigest()[:12]
    module = types.ModuleType(f"starloop_user_{digest}")
    module.__file__, sys.modules[module.__name__] = source.path, module
    lines = source.text.decode(errors="replace").splitlines(keepends=True)
    linecache.cache[source.path] = len(source.text), None, lines, source.path
    if (folder := str(Path(source.path).parent)) not in sys.path:
        sys.path.append(folder)
    try:
        with redirect_stdout(sys.stderr):  # standard output is for the result
            exec(compile(source.text, source.path, "exec"), vars(module))
    except InputError as error:
        raise InputError(f"{source.path}: {error}") from error
    except (Exception, SystemExit) as error:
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
        with redirect_stdout(sys.stderr):
            yield
    except (InputError, RunError):
        raise
    except (Exception, SystemExit) as error:
        name = type(table).__name__
        raise UserCodeError(f"{name} raised an exception\n{own_traceback(error, 2)}") from error


def checked_rows(
    table: object, method: str, given: Any, shape: tuple[int, ...], dtype: type
) -> "NDArray[Any]":
    """What a method gave, as a new array with a row for each time. One row may stand for all."""
    import numpy as np

    with suppress(ValueError, TypeError):
        rows = np.asarray(given)
        fits = rows.dtype.kind in "biuf" and rows.shape in (shape, shape[1:])
        if dtype is bool:  # a cosine with no comparison, or a sum with no axis, is a slip
            fits = bool(fits and np.isin(rows, (0, 1)).all() and (rows.ndim or type(given) is bool))
        if fits:
            return np.array(np.broadcast_to(rows, shape), dtype, order="C")
    wanted = f"{shape[1]} numbers" if shape[1:] else "true or false"
    is_array = getattr(given, "ndim", 0) > 0
    found = (
        f"an array of shape {given.shape}, of {given.dtype}" if is_array else reprlib.repr(given)
    )
    raise InputError(
        f"{type(table).__name__}.{method}: must return {wanted} for each of the {shape[0]} times, "
        f"and not {found}"
    )


def load_sources(sources: Iterable[PythonFile]) -> None:
    """The last to register a name has it, so a file runs again if another has run since."""
    wanted = list(dict.fromkeys(sources))
    with _loading:
        if not wanted or _loaded[-len(wanted) :] == wanted:
            return
        load_installed()
        for source in wanted:
            run_source(source)
            _loaded[:] = [*(other for other in _loaded if other != source), source]


def load_files(paths: Iterable[str | Path]) -> None:
    load_sources(map(read_source, paths))


def loaded() -> tuple[PythonFile, ...]:
    """The files loaded so far, for another process to load too."""
    return tuple(_loaded)


@cache
def load_installed() -> None:
    """Looking for them takes time, so it is put off until a name is not known."""
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        try:
            with redirect_stdout(sys.stderr):
                entry.load()
        except Exception as error:
            raise InputError(
                f"the installed plug-in '{entry.name}' cannot be loaded\n{own_traceback(error)}"
            ) from error
