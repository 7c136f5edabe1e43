"""An image with its matched stars marked."""

from pathlib import Path

import numpy as np

from starloop.tools.images.reading import Photo, library
from starloop.tools.images.solution import Solution

_LABELLED = 40


def draw_stars(photo: Photo, solution: Solution, out: Path) -> None:
    """A PNG with a ring about each matched star, and the Hipparcos numbers of the brightest."""
    dark, bright = np.quantile(photo.pixels[::3, ::3], [0.1, 0.9999])
    shown = np.sqrt(np.clip((photo.pixels - dark) / ((bright - dark) or 1), 0, 1))
    image = library("PIL.Image").fromarray((255 * shown).astype(np.uint8)).convert("RGB")
    pen, r = library("PIL.ImageDraw").Draw(image), max(image.width // 120, 6)
    for rank, ((x, y), star) in enumerate(zip(solution.centroids, solution.star_ids, strict=True)):
        pen.ellipse((x - r, y - r, x + r, y + r), outline="#40e070", width=1 + r // 12)
        if rank < _LABELLED:
            pen.text((x + r + 2, y - r), str(star), fill="#ffd050", font_size=max(1.4 * r, 10))
    image.save(out, "PNG")
