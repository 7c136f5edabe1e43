"""Random streams: one for each noise source, from the seed and the source's name."""

import hashlib
from typing import Final

import numpy as np

from starloop.bus.batch import Floats

_POOL_ROWS: Final = 256
_SKIP_ROWS: Final = 100_000


def stream(seed: int, *name: str | int) -> np.random.Generator:
    digest = hashlib.sha256("/".join(map(str, (seed, *name))).encode()).digest()
    return np.random.Generator(np.random.PCG64(int.from_bytes(digest)))


def drawn(
    source: np.random.Generator,
    mean: tuple[float, ...],
    sigma: tuple[float, ...],
    stated: tuple[float, ...] | None,
) -> Floats:
    """A true error: the stated one, or else a draw from the prior."""
    return np.array(stated) if stated is not None else source.normal(mean, sigma)


class Noise:
    """Rows of unit normals, the same however many are taken at a time."""

    def __init__(self, source: np.random.Generator, width: int) -> None:
        self._source = source
        self._width = width
        self._pool = np.empty((0, width))

    def take(self, count: int) -> Floats:
        if count > len(self._pool):
            fresh = self._source.standard_normal((max(count, _POOL_ROWS), self._width))
            self._pool = np.concatenate([self._pool, fresh]) if len(self._pool) else fresh
        rows, self._pool = self._pool[:count], self._pool[count:]
        return rows

    def skip(self, count: int) -> Floats:
        """Pass over rows, and return their sum."""
        total = np.zeros(self._width)
        for done in range(0, count, _SKIP_ROWS):
            total += self.take(min(_SKIP_ROWS, count - done)).sum(axis=0)
        return total
