"""Output files: never one of the command's inputs, and written whole or not at all."""

import contextlib
import itertools
import os
import shutil
import stat
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Final, Self

from starloop.bus.errors import InputError
from starloop.bus.signals import stop_signals_deferred

# /dev/stdout and its like may lead to a file that the shell has opened.
_DESCRIPTOR_FOLDERS: Final = (Path("/dev"), Path("/dev/fd"))
_draft_numbers: Final = itertools.count()

# A file's device and inode, which all of its names and links share.
_Identity = tuple[int, int]


@dataclass
class _CommandFiles:
    inputs: set[_Identity] = field(default_factory=set)
    # By identity, or by its full path if it does not exist yet.
    outputs: dict[_Identity | str, Path] = field(default_factory=dict)


_command: Final = ContextVar[_CommandFiles | None]("command", default=None)


@contextlib.contextmanager
def one_command() -> Iterator[None]:
    """In this block no file may be both an input and an output, whichever is met first."""
    token = _command.set(_CommandFiles())
    try:
        yield
    finally:
        _command.reset(token)


def note_input(path: Path) -> None:
    """Whatever reads a user's file calls this first."""
    if (files := _command.get()) and (identity := _identity(path)):
        if identity in files.outputs:
            raise _also_an_input(files.outputs[identity])
        files.inputs.add(identity)


def check_output(path: Path, force: bool, new_folders: bool = False) -> None:
    """Refuse an output before any work is done for it. `new_folders`: its folder may be made."""
    if (files := _command.get()) and not _is_stream(path):
        key = _identity(path) or os.path.realpath(path)
        if key in files.inputs:
            raise _also_an_input(path)
        if key in files.outputs:
            raise InputError(f"{path}: is given for two outputs, which must be different files")
        files.outputs[key] = path
    check_writable(path, force, new_folders)


def check_writable(path: Path, force: bool, new_folders: bool = False) -> None:
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder, not a file")
        if path.exists() and not force:
            raise InputError(f"{path}: already exists; use --force to overwrite it")
        folder = next(p for p in path.parents if p.exists()) if new_folders else path.parent
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{path}: {folder} is a file, not a folder")
        if not folder.is_dir():
            raise InputError(f"{path}: the folder {folder} does not exist")
        if not (path.exists() or os.access(folder, os.W_OK)):
            raise InputError(f"{path}: Permission denied in the folder {folder}")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    with _holding(path):
        pass


def lock(file: IO[bytes], path: Path) -> None:
    """Lock a file for as long as it is open, or refuse one that another run is writing."""
    if sys.platform != "win32":
        with contextlib.suppress(ImportError, OSError):  # some systems have no locks
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                file.close()
                raise InputError(
                    f"{path}: another run is recording to it; choose another --out"
                ) from None


def is_at(file: IO[bytes], path: Path) -> bool:
    """Whether an open file is still the one of that name."""
    return path.exists() and os.path.samestat(os.fstat(file.fileno()), path.stat())


class Drafts:
    """Files that take their places together if the block succeeds, and are removed if it fails."""

    def __init__(self) -> None:
        self._outputs: dict[Path, Path] = {}
        self._new_folders: list[Path] = []
        self._obsolete: list[Path] = []

    def of(self, out: Path, mode: int | None = None) -> Path:
        """The file to write in place of `out`. By default it gets the permissions of `out`."""
        if _is_stream(out):
            return out
        target = Path(os.path.realpath(out))
        draft = target.with_name(f".starloop-{os.getpid()}-{next(_draft_numbers)}.part")
        self._outputs[draft] = out
        try:
            self._new_folders += [folder for folder in out.parents if not folder.exists()]
            out.parent.mkdir(parents=True, exist_ok=True)
            draft.unlink(missing_ok=True)
            draft.touch(mode or 0o666, exist_ok=False)
        except OSError as error:
            raise InputError(f"{out}: {error.strerror}") from error
        if mode is None:
            with contextlib.suppress(OSError):
                shutil.copymode(target, draft)
                draft.chmod(draft.stat().st_mode | stat.S_IWUSR)
        return draft

    def remove(self, path: Path) -> None:
        """Delete an earlier output when the new ones take their places."""
        self._obsolete.append(path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        with stop_signals_deferred():
            try:
                if error is None:
                    self._commit()
            except OSError as failure:
                error = failure
            finally:
                self._clean_up()
        if isinstance(error, OSError):
            raise self._naming_the_output(error) from None

    def _commit(self) -> None:
        for draft, out in self._outputs.items():
            draft.replace(os.path.realpath(out))
        for path in self._obsolete:
            path.unlink(missing_ok=True)

    def _clean_up(self) -> None:
        for draft in self._outputs:
            with contextlib.suppress(OSError):
                draft.unlink()
        for folder in sorted(self._new_folders, reverse=True):
            with contextlib.suppress(OSError):  # it is in use
                folder.rmdir()

    def _naming_the_output(self, error: OSError) -> OSError:
        """A failed write names no file; it is taken to be the newest."""
        draft = Path(str(error.filename)) if error.filename else next(reversed(self._outputs), None)
        if draft not in self._outputs:
            return error
        return OSError(error.errno, error.strerror or str(error), str(self._outputs[draft]))


@contextlib.contextmanager
def replacing(out: Path) -> Iterator[Path]:
    """The draft of a single file. No run can begin to record to `out` meanwhile."""
    with _holding(out), Drafts() as drafts:
        yield drafts.of(out)


@contextlib.contextmanager
def _holding(path: Path) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        # Windows has no such locks, and cannot replace a file that is open.
        if sys.platform != "win32" and path.is_file():
            with contextlib.suppress(OSError):
                lock(stack.enter_context(path.open("rb")), path)
        yield


def _identity(path: Path) -> _Identity | None:
    """None for anything but an ordinary file."""
    with contextlib.suppress(OSError, ValueError):
        if stat.S_ISREG((status := path.stat()).st_mode):
            return status.st_dev, status.st_ino
    return None


def _is_stream(path: Path) -> bool:
    """A pipe or a device is written to, and never replaced."""
    with contextlib.suppress(OSError):
        return not stat.S_ISREG(path.stat().st_mode) or path.parent in _DESCRIPTOR_FOLDERS
    return False


def _also_an_input(path: Path) -> InputError:
    return InputError(f"{path}: is also an input; choose another name for the output")
