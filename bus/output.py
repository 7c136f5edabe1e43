"""Writing a file whole or not at all."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from starloop.bus.errors import InputError
from starloop.bus.recording import check_writable


def check_output(out: Path, force: bool, inputs: Iterable[Path]) -> None:
    if out.exists() and any(path.exists() and out.samefile(path) for path in inputs):
        raise InputError(f"{out}: is also an input; choose another --out")
    check_writable(out, force)


@contextmanager
def replacing(out: Path) -> Iterator[Path]:
    """A draft that takes the place of `out` if the block succeeds, and is removed if it fails."""
    if out.exists() and not out.is_file():  # a pipe or a device must not be renamed over
        yield out
        return
    target = out.resolve()
    draft = target.with_name(f".starloop-{os.getpid()}.part")
    try:
        draft.touch()
    except OSError as error:
        raise InputError(f"{out}: {error.strerror}") from error
    try:
        yield draft
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(out)) from error
    finally:
        draft.unlink(missing_ok=True)
