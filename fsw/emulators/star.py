"""The emulator of a tracker that reports single stars."""

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.fsw.emulators.star_field import Camera
from starloop.fsw.world.episodes import Effects


class StarEmulator(Camera):
    """Reports one star a sample, each of the brightest in turn."""

    def _measure(self, times: Floats, q: Floats, rate: Floats, effects: Effects) -> Batch:
        counts, ids, obs, ref = self._expose(q, self._point(times, q, rate, effects), effects)
        rows, valid = np.arange(len(times)), counts > 0
        chosen = rows, (rows + self._cadence.index - len(times)) % np.maximum(counts, 1)
        columns = {
            "t": times,
            "valid": valid,
            "obs": np.where(valid[:, None], obs[chosen], 0.0),
            "ref": np.where(valid[:, None], ref[chosen], 0.0),
            "star_id": np.where(valid, ids[chosen], -1),
        }
        return Batch(self.topic, columns)
