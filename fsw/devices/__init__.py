"""The types of sensor. Each has a module, and registers itself as a plug-in's type does."""

from starloop.fsw.devices import gyro, tracker, star, sun, mag, photodiodes  # noqa: F401, I001
