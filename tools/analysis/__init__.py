"""Analysis on the ground: smoothing, alignment, precision, scoring and reports."""
