"""Thin runners that put components on the bus."""
