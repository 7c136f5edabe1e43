"""The forward-backward smoother (Sedlak)."""
