"""The true motion, the orbit, the Sun, the geomagnetic field and the stars."""
