"""Where a run keeps its private sockets."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Final

# The whole path of a socket must fit in about 100 bytes.
_LONGEST_TEMP_PATH: Final = 60


@contextlib.contextmanager
def socket_folder() -> Iterator[Path]:
    """A temporary folder that only this user can enter."""
    base = None if len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_TEMP_PATH else "/tmp"
    with tempfile.TemporaryDirectory(None, "starloop-", base, ignore_cleanup_errors=True) as name:
        yield Path(name)
