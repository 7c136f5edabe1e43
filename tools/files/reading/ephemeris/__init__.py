"""Readers of attitude ephemerides, which state their frames and conventions."""
