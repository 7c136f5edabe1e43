"""The figures of docs/explanation/camera.md: the scenario `camera` from many random attitudes.

python tests/studies/camera.py [SEEDS]
"""

import sys
import time

import numpy as np

from starloop.bus.batch import Batch
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.scenario import load_scenario


def one(seed):
    """The number of frames, the share that is valid, and TASTE per degree of freedom."""
    blocks = simulate(load_scenario("camera", [f"seed={seed}", "duration_s=10"]), estimate=False)
    frames = Batch.join([b for block in blocks for b in block if b.topic == "tracker/st1"])
    valid = frames.where(frames["valid"])
    return (
        len(frames),
        len(valid) / len(frames),
        np.mean(valid["taste"] / (2 * valid["n_stars"] - 3)),
    )


def main(seeds=100):
    began = time.process_time()
    counts, *figures = np.transpose([one(seed) for seed in range(int(seeds))])
    for name, values in zip(("valid", "TASTE/dof"), figures, strict=True):
        print(f"{name}: mean {values.mean():.3f}, from {values.min():.3f} to {values.max():.3f}")
    print(f"{(time.process_time() - began) / counts.sum() * 1e3:.1f} ms of CPU a frame, in all")


if __name__ == "__main__":
    main(*sys.argv[1:])
