"""The table of docs/how-to/fit.md: `fit` on many random spacecraft.

python tests/studies/fit.py truth|gyro [SEEDS [FIRST_SEED]]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

TESTS = Path(__file__).parents[1]
sys.path += [str(TESTS / "support"), str(TESTS / "tools/analysis/fit")]

from fit_scores import replay_errors, scores, true_scenario  # noqa: E402
from test_fit import usual  # noqa: E402

from starloop.tools.api import fit_telemetry  # noqa: E402


def one(frame, seed):
    """The errors in σ, the worst noise level, and the RMS ratio with and without its mean."""
    with tempfile.TemporaryDirectory() as folder:
        craft = usual(Path(folder), seed, 600)
        if frame == "truth":
            craft.truth()
        fitted = fit_telemetry(craft.files)
        errors, levels = scores(craft, fitted)
        own = replay_errors(craft, fitted, fitted.scenario)[0]
        best = np.mean(replay_errors(craft, fitted, true_scenario(craft, fitted))[0] ** 2)
    noise = max(np.abs(ratio - 1).max() for ratio in levels.values())
    ratios = np.sqrt(np.array([np.mean(own**2), own.var(axis=0).mean()]) / best)
    return np.concatenate(list(errors.values())), noise, ratios


def main(frame, count=30, first=0):
    seeds = range(int(first), int(first) + int(count))
    sigmas, noise, ratios = zip(*(one(frame, seed) for seed in seeds), strict=True)
    sigmas = np.concatenate(sigmas)
    print(f"beyond 3σ: {np.sum(np.abs(sigmas) > 3)} of {len(sigmas)}; noise: {max(noise):.1%}")
    print(f"RMS of the errors: {np.sqrt(np.mean(sigmas**2)):.2f}σ")
    for name, column in zip(("raw", "less a constant"), np.transpose(ratios), strict=True):
        print(f"RMS ratio, {name}: mean {column.mean():.2f}, worst {column.max():.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
