"""The figures of docs/how-to/solve.md.

python tests/studies/solve.py random [FIELDS]   stars that are not the sky's
python tests/studies/solve.py mirrored [FIELDS] the sky, mirrored or with a wrong field
python tests/studies/solve.py photographs       those in $STARLOOP_TEST_DATA, and their CPU time
"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "support"))

import skies

from starloop.tools.api import solve_image
from starloop.tools.images.reading import read_photo
from starloop.tools.validation.bench.pixels import compare


def random(fields=10_000):
    print(skies.outcomes_of_random_fields(int(fields)))


def mirrored(fields=1000):
    rng, flipped, misled = np.random.default_rng(2), Counter(), Counter()
    for _ in range(int(fields)):
        attitude, fov = skies.random_attitude(rng), rng.uniform(5, 60)
        image = skies.photograph(attitude, fov, rng, (384, 512), int(rng.integers(6, 60)))
        flipped[solve_image(image[:, ::-1], fov).reason or "solved"] += 1
        misled[solve_image(image, fov * 2 if fov < 30 else fov / 2).reason or "solved"] += 1
    print(f"mirrored: {flipped}\nwith a field that is wrong by a factor of 2: {misled}")


def photographs():
    for path, reference in skies.references():
        s = solve_image(path, round(reference["fov_deg"]))
        errors = skies.differences(s, reference).round(3) if s.solved else s.reason
        print(f"{path.name:50} {s.n_stars:4} stars; centre, roll and field off by {errors}°")
    clean = [read_photo(p).pixels for p, _ in skies.references() if p.parent.name == "tetra3"]
    print(compare(clean, 11).note)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
