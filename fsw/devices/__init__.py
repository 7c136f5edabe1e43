"""The true attitude and the sensors that observe it."""
