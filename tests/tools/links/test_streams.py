"""What a pseudo-terminal discards."""

import contextlib
import os
import select
import time

from starloop.tools.links.streams import Pty


def test_only_bytes_that_could_have_been_read_grow_old(tmp_path):
    with contextlib.closing(Pty(tmp_path / "tty")) as port:
        client = os.open(tmp_path / "tty", os.O_RDONLY | os.O_NOCTTY)

        def discarded():
            port.forget(0.01)
            time.sleep(0.02)
            return port.forget(0.01)

        port.send(b"old")
        assert discarded() == 0
        port.flush()
        select.select([client], [], [], 60)
        assert discarded() == 3
        port.send(b"new")
        port.flush()
        assert os.read(client, 99) == b"new"
        os.close(client)
